"""The logical optimizer (paper §4): from input queries to a plan of single aggregates."""

from galley_mlir.logical.optimizer import cost_as_written, optimize

__all__ = ["cost_as_written", "optimize"]
