"""The public arrays, `Tensor` and `LazyArray`, and NumPy-style code on them."""
