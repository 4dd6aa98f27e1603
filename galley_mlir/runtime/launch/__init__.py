"""Calls compiled kernels: their frames, buffers and threads."""
