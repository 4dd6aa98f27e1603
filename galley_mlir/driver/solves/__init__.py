"""Runs a `Solve`: as a loop in our own language, or by forming and factorising its matrix."""
