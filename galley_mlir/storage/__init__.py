"""Tensors in level formats, and their conversion from and to NumPy and SciPy."""
