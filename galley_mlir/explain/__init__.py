"""`explain`: the plan of a program as text, JSON or a web page."""

from galley_mlir.explain.building import explain
from galley_mlir.explain.explanation import Explanation

__all__ = ["Explanation", "explain"]
