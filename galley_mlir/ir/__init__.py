"""The intermediate representation: expressions, their operators, and three dialects of programs.

Start with `expr.py` and `operator.py`. A program then passes through `input.py` (what to compute),
`logical.py` (in which steps) and `physical.py` (by which loops). `properties/` has what the
optimizers may know of a tensor.
"""
