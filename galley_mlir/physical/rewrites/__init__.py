"""Rewrites of one query that need its operands' fills and formats."""
