"""Tensors in level formats: reading, validating, converting, re-indexing and exporting them."""
