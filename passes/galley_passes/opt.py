"""An `opt`-style driver: `python -m galley_passes.opt --passes=a,b FILE` prints the result."""

from __future__ import annotations

import argparse
import sys

from mlir import ir

from galley_passes.pipeline import STOCK, TUNED, Pass, new_context, run_passes


def _name(step: Pass) -> str:
    return step if isinstance(step, str) else step.__name__.replace("_", "-")


def main() -> None:
    ours = {_name(step): step for step in (*TUNED, *STOCK) if not isinstance(step, str)}
    parser = argparse.ArgumentParser(description="Run passes on a kernel and print it.")
    parser.add_argument("file", nargs="?", type=argparse.FileType(), default=sys.stdin)
    parser.add_argument("--pipeline", choices=("tuned", "stock"), default="tuned")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--through", choices=[*ours, "sparsification"], help="stop after this pass")
    choice.add_argument("--passes", help="run just these, ours or upstream's, split by commas")
    arguments = parser.parse_args()

    passes = list(TUNED if arguments.pipeline == "tuned" else STOCK)
    if arguments.passes:
        passes = [ours.get(name, name) for name in arguments.passes.split(",")]
    elif arguments.through:
        passes = passes[: [_name(step) for step in passes].index(arguments.through) + 1]
    module = ir.Module.parse(arguments.file.read(), new_context())
    run_passes(module, passes)
    print(module)


if __name__ == "__main__":
    main()
