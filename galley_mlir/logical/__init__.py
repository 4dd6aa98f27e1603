"""The logical optimizer (paper §4): from input queries to a plan of single aggregates."""

from galley_mlir.logical.as_written import cost_as_written
from galley_mlir.logical.optimizer import optimize

__all__ = ["cost_as_written", "optimize"]
