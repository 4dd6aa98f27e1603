"""The way of a call: parse, optimize, prepare, run.

`parse` reads the program. `optimize` binds it to its tensors, cuts it into stages and gives each a
logical plan, which the back end prepares. `run` has the back end run the stages in order. The
driver takes and gives `Storage`s, and knows a back end only as a `Backend`.
"""
