"""The rules that aggregate a background without visiting it."""
