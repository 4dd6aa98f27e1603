"""Plain sorts of entries and of values, by NumPy."""
