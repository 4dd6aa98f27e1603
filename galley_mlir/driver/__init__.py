"""Takes an input program through the optimizers to a backend, and caches what it can."""

from galley_mlir.backends.options import Options, parse_options
from galley_mlir.driver.executable import Executable, executable_for

__all__ = ["Executable", "Options", "executable_for", "parse_options"]
