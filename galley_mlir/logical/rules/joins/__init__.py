"""The rewrites that turn an equality of keys into a join."""
