"""Columns of keys in the formats that joins read: one-hot tables, and dictionary codes."""
