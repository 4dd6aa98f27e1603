"""Turns each logical query into loop orders, formats and access protocols."""
