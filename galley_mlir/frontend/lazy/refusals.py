"""Errors that are also what NumPy raises, so that code written for NumPy still catches them."""

from galley_mlir.errors import IndexingError as IndexingError
from galley_mlir.errors import ProgramError


class UnsupportedError(ProgramError, TypeError):
    """A function, an argument or a dtype has no lazy meaning."""


class TracedValueError(ProgramError, TypeError):
    """A value was asked for while `jit` traces, when only shapes and dtypes are known."""


class TracedFloatError(TracedValueError):
    """The missing value depends only on Python floats, so `jit` can make them constants."""
