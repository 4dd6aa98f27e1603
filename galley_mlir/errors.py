"""The errors that the library raises. Each message names the cause and the mend."""

import re
from typing import Any

from numpy.linalg import LinAlgError


def without_made_up_names(phrase: str) -> str:
    """The start of a sentence, with words for each name that a planner made, such as `y$1`."""

    def in_words(name: re.Match[str]) -> str:
        article = "an" if name.start() else "An"
        return f"{article} intermediate" + (f" of {name[1]}" if name[1] else "")

    return re.sub(r"(?:The tensor )?([^\s$]*)\$\S*", in_words, phrase)


def mid_sentence(name: str) -> str:
    """Lower the capital of a phrase such as "The input". A tensor's name stays as it is."""
    return f"the {name[4:]}" if name.startswith("The ") else name


class GalleyError(Exception):
    """Base of every error that galley_mlir raises."""


class ProgramError(GalleyError, ValueError):
    """The program, or an option of the call, is not valid."""


class TensorError(GalleyError, ValueError):
    """A tensor cannot be read, converted or stored as asked."""


class IndexingError(ProgramError, IndexError):
    """An axis is out of range, or what is used as an index is none."""


class OutOfRangeError(IndexingError, TensorError):
    """A position or a key lies outside the dimension that it reads."""


class FileFormatError(GalleyError, ValueError):
    """A file is not what its format requires."""


class ConvergenceError(GalleyError, RuntimeError):
    """A loop passed `max_steps`, or an iterative solve did not reach its tolerance."""

    state: Any = None
    """The last values that the loop carried."""


class SingularMatrixError(GalleyError, LinAlgError):
    """A system of equations has no single solution."""


# MemoryError comes first, or its `__new__` refuses the class when Dask unpickles the error.
class MemoryLimitError(MemoryError, GalleyError):
    """A tensor or a workspace does not fit in the memory that the call may use."""

    _names_limit = False
    """Whether the message ends with a limit that would do."""
    _subject = ""
    """The name of what does not fit, to tell a result from a workspace that slicing may shrink."""


class BackendError(GalleyError):
    """A backend is missing, or cannot run the program."""


class MissingExtraError(BackendError, ImportError):
    """An optional library is not installed."""
