"""Turns a kernel's form into a `linalg.generic`, and runs the passes on it."""
