"""Program text, einsum and lazy arrays, each to the input dialect."""

from galley_mlir.frontend.text.binder import BoundProgram, InputType, bind
from galley_mlir.frontend.text.checks import run_checks
from galley_mlir.frontend.text.parser import parse
from galley_mlir.frontend.text.syntax import Syntax

__all__ = ["BoundProgram", "InputType", "Syntax", "bind", "parse", "run_checks"]
