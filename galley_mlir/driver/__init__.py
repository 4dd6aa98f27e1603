"""The way of a call: parse, optimize, prepare, run.

`parse` gives a program in the input dialect, cut into stages. For each stage, `optimize` gives a
logical plan, which the back end prepares and `run` has it run. The driver takes and gives
`Storage`s, and knows a back end only as a `Backend`.
"""
