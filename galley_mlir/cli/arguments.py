"""The commands and flags of `galley-mlir`, and its help."""

from __future__ import annotations

import argparse
import importlib.metadata
from collections.abc import Sequence
from typing import Any, NoReturn

from galley_mlir.backends.options import BACKENDS

RUN_OPTIONS = (
    "threads memory_limit max_steps search estimator distribute passes backend dump_dir".split()
)
"""Flags that go to `run` and `explain` under these names, if they are given."""

_EXAMPLES = {
    "run": [
        "'t = sum[i,j,k](A[i,j]*A[j,k]*A[i,k])' A=graph.txt.gz",
        "'y[i] = a * sum[j](A[i,j]*x[j])' A=m.mtx x=x.npy a=0.5 -o y.npy",
        "-f degrees.txt A=edges.csv --load A:symmetric -o d=degrees.csv",
    ],
    "explain": ["'C[i,k] = A[i,j]*A[j,k]' A=graph.txt.gz --analyze --html plan.html"],
    "info": ["graph.txt.gz"],
    "cache": ["clear"],
}


class _CommandParser(argparse.ArgumentParser):
    """A parser that keeps the line breaks of its examples, and gives short errors."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee '{self.prog} --help'.\n")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse a command line. Inputs may come before, between or after the flags."""
    parser = _build_parser()
    arguments, rest = parser.parse_known_args(argv)
    takes_words = hasattr(arguments, "words")
    if unknown := [word for word in rest if word.startswith("-") or not takes_words]:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    if takes_words:
        arguments.words += rest
    return arguments


def _build_parser() -> argparse.ArgumentParser:
    parser = _CommandParser(
        prog="galley-mlir",
        description="Optimize and run sparse tensor programs on files.",
        epilog=_examples(*_EXAMPLES),
    )
    version = importlib.metadata.version("galley-mlir")
    parser.add_argument("--version", action="version", version=f"galley-mlir {version}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> Any:
        return commands.add_parser(name, help=purpose, description=purpose, epilog=_examples(name))

    run = command("run", "run a program, and print or save its result")
    _add_program_arguments(run)
    run.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="[NAME=]FILE",
        help="save the result, or the tensor NAME; may be repeated",
    )
    run.add_argument("-q", "--quiet", action="store_true", help="no progress bar and no notices")

    explain = command("explain", "show how a program would run")
    _add_program_arguments(explain)
    explain.add_argument("--analyze", action="store_true", help="run it; add real sizes and times")
    explain.add_argument("--json", action="store_true", help="print JSON")
    explain.add_argument("--html", metavar="FILE", help="also save the plan as a web page")

    info = command("info", "show a file's shape, entries and degrees")
    info.add_argument("file", metavar="FILE")
    info.add_argument("--names", action="store_true", help="list the number of each named id")
    _add_load_argument(info, "OPTION[=VALUE]")

    cache = command("cache", "show or clear the compiled kernels on disk")
    cache.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    return parser


def _add_program_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s PROGRAM [NAME=FILE | NAME=NUMBER ...] [options]"
    parser.add_argument(
        "words",
        nargs="*",
        metavar="PROGRAM, NAME=...",
        help="the program in quotes, or its file; then the inputs",
    )
    parser.add_argument("-f", "--file", help="read the program from a file; - is standard input")
    _add_load_argument(parser, "NAME:OPTION[=VALUE]")
    parser.add_argument("--outputs", metavar="NAME,...", help="results (default: the last)")
    parser.add_argument("--format", help="of results: dense, csr, csc, coo, csf, or LEVEL,LEVEL")
    parser.add_argument(
        "--extents",
        action="append",
        default=[],
        metavar="INDEX=N,...",
        help="of indices that no access gives one; may be repeated",
    )
    parser.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    parser.add_argument(
        "--memory-limit", metavar="SIZE", help="such as 2GB (default: what is free)"
    )
    parser.add_argument(
        "--max-steps", type=int, metavar="N", help="the most passes of a loop (default: no limit)"
    )
    for flag, choices in {
        "--search": ("exact", "greedy"),
        "--estimator": ("chain", "uniform"),
        "--passes": ("tuned", "stock"),
        "--backend": BACKENDS,
    }.items():
        parser.add_argument(flag, choices=choices, help=f"default: {choices[0]}")
    parser.add_argument(
        "--distribute",
        action=argparse.BooleanOptionalAction,
        help="whether products may be expanded over sums (default: yes)",
    )
    parser.add_argument(
        "--dump", "--dump-dir", dest="dump_dir", metavar="DIR", help="write plans and MLIR there"
    )


def _add_load_argument(parser: argparse.ArgumentParser, metavar: str) -> None:
    parser.add_argument(
        "--load",
        action="append",
        default=[],
        metavar=metavar,
        help="how to read a file, such as symmetric, base=1, shape=9,9, dtype=float32, "
        "fill_value=inf, columns=from,to, comments=none or header=true; may be repeated",
    )


def _examples(*names: str) -> str:
    lines = [f"  galley-mlir {name} {example}" for name in names for example in _EXAMPLES[name]]
    return "\n".join(["examples:", *lines])
