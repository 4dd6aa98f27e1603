"""Tapes: lists of launches, guards and scalar arithmetic, which one native function plays.

`assembler` writes one, with `scalars` for its formulas.
`player` plays it. `backends/mlir/replay/` records them from prepared plans.
"""
