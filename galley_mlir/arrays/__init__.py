"""The public arrays, `Tensor` and `LazyArray`, and NumPy-style code on them.

Their methods call `dispatch`, which runs programs through `evaluation` and `traces`. Those three
know only the base classes `TensorBase` and `LazyBase`, and are handed what wraps their results.
"""
