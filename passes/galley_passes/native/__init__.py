"""Functions that are compiled once and belong to no one kernel."""
