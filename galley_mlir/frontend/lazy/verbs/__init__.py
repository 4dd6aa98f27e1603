"""The functions that scan, order, search and group."""
