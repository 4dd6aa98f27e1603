"""Builders and views of the IR that the passes share. None of them is a pass."""
