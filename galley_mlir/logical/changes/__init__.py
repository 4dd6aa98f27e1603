"""Rewrites a loop's body to work on what the last pass changed, and give the same state.

`flow` reads the body as formulas and totals, `absorb` finds the tensors that take in their own
totals, and `classify` chooses how each other part is kept up. `plans` then has the queries
written, by `writer`, `offers` and `totals`.
"""
