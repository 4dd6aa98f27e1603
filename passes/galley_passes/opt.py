"""Runs passes on a kernel's MLIR and prints the result, as `mlir-opt` does for upstream's.

Try `python -m galley_passes.opt --through=lower-lookups --print-after-all FILE`.
"""

from __future__ import annotations

import argparse
import sys

from mlir import ir

from galley_passes.pipeline import STOCK, TUNED, new_context, pass_name, run_passes


def main() -> None:
    parser = argparse.ArgumentParser(description="Run passes on a kernel and print it.")
    parser.add_argument("file", nargs="?", type=argparse.FileType(), default=sys.stdin)
    parser.add_argument("--pipeline", choices=("tuned", "stock"), default="tuned")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--through", metavar="PASS", help="stop after this pass")
    choice.add_argument("--passes", help="run just these, ours or upstream's, split by commas")
    for flags, purpose in (
        (("--timing", "--mlir-timing"), "print each pass's time to standard error"),
        (("--print-after-all", "--mlir-print-ir-after-all"), "print the IR there after each pass"),
        (("--verify-each",), "verify the IR after each pass"),
    ):
        parser.add_argument(*flags, action="store_true", help=purpose)
    arguments = parser.parse_args()

    passes = list(TUNED if arguments.pipeline == "tuned" else STOCK)
    if arguments.passes:
        known = {pass_name(step): step for step in (*TUNED, *STOCK)}
        passes = [known.get(name, name) for name in arguments.passes.split(",")]
    elif arguments.through:
        names = list(map(pass_name, passes))
        if arguments.through not in names:
            parser.error(f"--through takes one of {', '.join(names)}")
        passes = passes[: names.index(arguments.through) + 1]

    def after_each(name: str, module: ir.Module, seconds: float) -> None:
        if arguments.timing:
            print(f"// {name}: {seconds * 1e3:.3f} ms", file=sys.stderr)
        if arguments.print_after_all:
            print(f"// IR after {name}\n{module}", file=sys.stderr)
        if arguments.verify_each:
            module.operation.verify()

    module = ir.Module.parse(arguments.file.read(), new_context())
    run_passes(module, passes, after_each)
    print(module)


if __name__ == "__main__":
    main()
