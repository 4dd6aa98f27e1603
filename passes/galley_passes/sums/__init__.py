"""Passes that find floating-point sums, and keep long ones from drifting."""
