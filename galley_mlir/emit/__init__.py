"""Turns a physical query into MLIR."""
