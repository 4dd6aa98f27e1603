"""Logical queries of special kinds: joins, redo queries, and windows of others."""
