"""Prints a stage of the compiler for each program in a file, for FileCheck to read.

Beside the programs and their comments, a file has three kinds of line:

    case matrix chain                              starts a program, and is printed before it
    given A = sparse(1000, 1000, entries=5000)     an input, for this and later programs
    option search = "greedy"                       an option of `compile`, for this program

Inputs are seeded and made by the functions below, or by any expression over `np` and `gm`.
"""

import argparse
import re
from pathlib import Path

import numpy as np

import galley_mlir as gm

CASE = re.compile(r"^case (.*)$", re.MULTILINE)
SETTING = re.compile(r"^(given|option) (\w+) = (.*)$", re.MULTILINE)
STAGES = {"logical": "logical_plan", "physical": "physical_plan", "mlir": "mlir"}
rng = np.random.default_rng(0)


def dense(*shape, dtype="float64"):
    return gm.tensor(rng.uniform(1, 9, shape).astype(dtype))


def sparse(*shape, entries, dtype="float64", format=None, fill=0, distinct=None):
    """With `distinct`, a dimension has at most that many coordinates, so that entries meet."""
    counts = [min(distinct or extent, extent) for extent in shape]
    coords = [rng.integers(0, n, entries) * (x // n) for n, x in zip(counts, shape, strict=True)]
    tensor = gm.from_coords(coords, rng.uniform(1, 9, entries).astype(dtype), shape, fill)
    return gm.tensor(tensor, format=format)


def graph(vertices, *, edges, skew=1):
    """A symmetric matrix of ones. The greater the skew, the more edges meet at a few hubs."""
    ends = (rng.random((2, edges)) ** [[skew], [1]] * vertices).astype(int)
    pairs = np.unique(np.hstack([ends, ends[::-1]]), axis=1)
    return gm.from_coords(pairs, 1, (vertices, vertices))


def read_settings(text, tensors):
    """Add the inputs to `tensors`, and return the options."""
    makers = {"np": np, "gm": gm, "dense": dense, "sparse": sparse, "graph": graph}
    options = {}
    for kind, name, value in SETTING.findall(text):
        (tensors if kind == "given" else options)[name] = eval(value, {**makers, **tensors})
    return options


def printed(stage, text, tensors, options):
    if stage in STAGES:
        return getattr(gm.compile(text, tensors, **options), STAGES[stage])
    steps = gm.explain(text, tensors, **options).to_dict()["steps"]
    notes = [step["note"] for step in steps if step["kind"] == "loop"]
    formulas = [step["formula"] for step in steps if step["kind"] == "change"]
    return "\n".join(notes + [x.replace("'", "") for x in formulas])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("stage", choices=[*STAGES, "changes"])
    parser.add_argument("file", type=Path)
    arguments = parser.parse_args()

    tensors = {}
    heading, *cases = CASE.split(arguments.file.read_text(encoding="utf-8"))
    read_settings(heading, tensors)
    for name, text in zip(cases[::2], cases[1::2], strict=True):
        options = read_settings(text, tensors)
        shown = printed(arguments.stage, SETTING.sub("", text), tensors, options)
        print(f"// case {name}", shown, "// -----", sep="\n")


if __name__ == "__main__":
    main()
