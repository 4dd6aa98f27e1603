"""Passes that make one kernel of several, each of which upstream has sparsified alone."""
