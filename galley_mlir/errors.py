"""The errors that the library raises. Each message names the cause and the mend."""


def mid_sentence(name: str) -> str:
    """A tensor's name, or a phrase such as "The input", for use inside a sentence."""
    return f"the {name[4:]}" if name.startswith("The ") else name


class GalleyError(Exception):
    """Base of every error that galley_mlir raises."""


class ProgramError(GalleyError, ValueError):
    """The program, or an option of the call, is not valid."""


class TensorError(GalleyError, ValueError):
    """A tensor cannot be read, converted or stored as asked."""


class FileFormatError(GalleyError, ValueError):
    """A file is not what its format requires."""


# MemoryError comes first, or its `__new__` refuses the class when Dask unpickles the error.
class MemoryLimitError(MemoryError, GalleyError):
    """A tensor or a workspace does not fit in the memory that the call may use."""

    _subject = ""
    """What does not fit. It tells a result from a workspace, which slicing may shrink."""


class BackendError(GalleyError):
    """A backend is missing, or cannot run the program."""
