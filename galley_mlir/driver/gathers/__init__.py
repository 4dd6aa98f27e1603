"""Rewrites a program's gathers so that work can move across them, before it is cut into stages."""
