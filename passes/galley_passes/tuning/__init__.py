"""Passes that make a correct kernel do less work, or run its loops faster."""
