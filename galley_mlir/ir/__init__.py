"""Operators with their algebra, and the input, logical and physical dialects."""
