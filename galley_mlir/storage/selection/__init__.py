"""Slices and gathers of a storage, at a cost that follows what is selected."""
