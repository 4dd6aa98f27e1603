"""Operators that users define as Python functions."""

from galley_mlir.frontend.user_operators.registry import define_operator, generation

__all__ = ["define_operator", "generation"]
