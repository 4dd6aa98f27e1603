"""Program text, einsum and lazy arrays, each to the input dialect."""

from galley_mlir.frontend.binder import BoundProgram, InputType, bind
from galley_mlir.frontend.checks import run_checks
from galley_mlir.frontend.parser import parse
from galley_mlir.frontend.syntax import Syntax

__all__ = ["BoundProgram", "InputType", "Syntax", "bind", "parse", "run_checks"]
