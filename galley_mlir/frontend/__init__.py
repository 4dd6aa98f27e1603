"""Turns what a user writes into the input dialect.

`text/` reads programs, `lazy/` records NumPy calls, and `user_operators/`, which both use, traces
Python functions. For text, `parse` needs only the text, `bind` the inputs' shapes and dtypes, and
`run_checks` the values of Python scalars.
"""

from galley_mlir.frontend.text.binder import BoundProgram, bind
from galley_mlir.frontend.text.checks import run_checks
from galley_mlir.frontend.text.parser import parse
from galley_mlir.frontend.text.syntax import Syntax
from galley_mlir.frontend.types import InputType

__all__ = ["BoundProgram", "InputType", "Syntax", "bind", "parse", "run_checks"]
