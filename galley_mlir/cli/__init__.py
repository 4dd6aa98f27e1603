"""The `galley-mlir` command."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from galley_mlir.cli import commands
from galley_mlir.cli.arguments import parse_arguments
from galley_mlir.errors import GalleyError

_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status. A user's mistake is a message, not a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parse_arguments(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: commands.notice(f"warning: {message}")
            getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more at exit, which would complain about the same pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (GalleyError, OSError, MemoryError) as error:
        commands.notice(f"galley-mlir: error: {str(error) or 'out of memory'}")
        return 1
    except KeyboardInterrupt:
        commands.notice("galley-mlir: interrupted")
        return _INTERRUPTED
    return 0
