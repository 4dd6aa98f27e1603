"""A dense NumPy evaluator of program text. It shares no code with galley_mlir."""

from tests.reference.evaluator import Evaluator, evaluate
from tests.reference.values import (
    RefusedError,
    UndecidedError,
    UnfinishedError,
    Value,
    given,
    mismatch,
)

__all__ = [
    "Evaluator",
    "RefusedError",
    "UndecidedError",
    "UnfinishedError",
    "Value",
    "evaluate",
    "given",
    "mismatch",
]
