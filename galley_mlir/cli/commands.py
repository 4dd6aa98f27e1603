"""What each command does. Results go to standard output, and all else to standard error."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import galley_mlir as gm
from galley_mlir.cli.arguments import RUN_OPTIONS
from galley_mlir.cli.inputs import format_spec, read_file, read_inputs, split_program
from galley_mlir.io.files import MissingFileError, as_path, replacing
from galley_mlir.io.saving import lists_every_value, writable_kind
from galley_mlir.storage.formats import format_name
from galley_mlir.storage.memory import describe_bytes

_ENTRIES_ON_A_TERMINAL = 20


def notice(message: str) -> None:
    print(message, file=sys.stderr)


def run(arguments: Namespace) -> None:
    program, bindings = split_program(arguments.words, arguments.file)
    options = _options(arguments)
    destinations = [_destination(output) for output in arguments.output]
    names = [*options.get("outputs", ()), *(name for name, _ in destinations if name)]
    names = list(dict.fromkeys(names))
    if len(names) > 1 and any(name is None for name, _ in destinations):
        raise gm.ProgramError("There are several results, so name each file's: -o NAME=FILE.")
    if names:
        options["outputs"] = names
    inputs = read_inputs(bindings, arguments.load, arguments.quiet)
    returned: Any = gm.run(program, inputs, progress=not arguments.quiet, **options)
    results = returned if names else {None: returned}
    for name, result in results.items():
        paths = [path for owner, path in destinations if owner in (None, name)]
        for path in paths:
            _save(path, result)
        if result.ndim == 0:
            print(f"{name} = {result}" if len(results) > 1 else result)
            continue
        if not arguments.quiet:
            notice(f"{', '.join(map(str, paths)) or name or 'result'}: {result!r}")
        if not paths:
            _print_entries(result, name if len(results) > 1 else None)


def explain(arguments: Namespace) -> None:
    program, bindings = split_program(arguments.words, arguments.file)
    page = None if arguments.html is None else _in_a_folder(as_path(arguments.html))
    inputs = read_inputs(bindings, arguments.load, quiet=False)
    report = gm.explain(program, inputs, arguments.analyze, progress=True, **_options(arguments))
    if page is not None:
        with replacing(page) as stream:
            stream.write(report.to_html().encode())
    print(report.to_json() if arguments.json else report)


def info(arguments: Namespace) -> None:
    tensor, names = read_file(arguments.file, arguments.load)
    if arguments.names:
        _print_names(names, arguments.file)
        return
    facts = {
        "shape": " x ".join(map(str, tensor.shape)) or "a scalar",
        "dtype": tensor.dtype,
        "format": format_name(tensor.format) or ", ".join(tensor.format.levels),
        "fill value": tensor.fill_value,
        "entries": tensor.nnz,
        "density": f"{tensor.nnz / max(tensor.size, 1):.3g}",
        "memory": describe_bytes(tensor._storage.nbytes),
    }
    coords, values = tensor.to_coords(copy=False)
    if len(values) and tensor.dtype.kind != "c":
        facts["values"] = f"{values.min()!s} to {values.max()!s}"
    if names is not None:
        facts["ids"] = "names, which --names lists"
    for label, fact in facts.items():
        print(f"{label:<12}{fact!s}")
    if tensor.ndim > 1 and len(values):
        print("\nDegrees: entries at each coordinate that has any")
        row = "{:>9}  {:>13}  {:>11}  {:>7}  {:>7}  {:>9}  {:>9}".format
        print(row("dimension", "extent", "used", "least", "median", "mean", "most"))
        for dimension, column in enumerate(coords):
            degrees = np.unique(column, return_counts=True)[1]
            middle = f"{np.median(degrees):g}", f"{degrees.mean():.2f}"
            extent = tensor.shape[dimension]
            print(row(dimension, extent, len(degrees), degrees.min(), *middle, degrees.max()))


def cache(arguments: Namespace) -> None:
    from galley_mlir.runtime.jit import disk_cache

    folder, (count, size) = disk_cache.cache_directory(), disk_cache.usage()
    if arguments.action == "clear":
        disk_cache.clear()
        print(f"Removed {count} entries ({describe_bytes(size)}) from {folder}")
    else:
        print(f"folder   {folder}\nentries  {count}\nsize     {describe_bytes(size)}")


def _options(arguments: Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in RUN_OPTIONS}
    if arguments.outputs is not None:
        options["outputs"] = [name.strip() for name in arguments.outputs.split(",")]
    if arguments.format is not None:
        options["format"] = format_spec(arguments.format)
    if arguments.extents:
        options["extents"] = _extents(",".join(arguments.extents))
    return {name: value for name, value in options.items() if value is not None}


def _extents(text: str) -> dict[str, int]:
    extents: dict[str, int] = {}
    for item in text.split(","):
        name, _, number = (part.strip() for part in item.partition("="))
        try:
            extent = int(number)
        except ValueError:
            raise gm.ProgramError(
                f"--extents takes an index and a whole number, as in g=10, not {item!r}."
            ) from None
        if extents.setdefault(name, extent) != extent:
            raise gm.ProgramError(f"--extents gives {name!r} two extents. Give it one.")
    return extents


def _destination(output: str) -> tuple[str | None, Path]:
    """The name and the path of `[NAME=]FILE`, checked before the work and not after it."""
    name, _, file = output.partition("=")
    is_named = name.isidentifier() and bool(file)
    path = _in_a_folder(as_path(file if is_named else output))
    writable_kind(path)
    return name if is_named else None, path


def _in_a_folder(path: Path) -> Path:
    if not path.parent.is_dir():
        raise MissingFileError(f"{path} cannot be written: there is no folder {path.parent}.")
    return path


def _save(path: Path, result: gm.Tensor) -> None:
    """Save a result. Its fill was the optimizer's choice, so it is written out where it can be."""
    kind = writable_kind(path)
    is_array = lists_every_value(kind, result.ndim) and (kind != "mtx" or result.ndim == 1)
    gm.save(path, result.to_numpy(copy=False) if is_array and result.fill_value != 0 else result)


def _print_entries(result: gm.Tensor, name: str | None) -> None:
    """Print coordinates and a value a line, for each entry but zeros, or a sparse fill."""
    if result.format.is_dense:
        result = gm.tensor(result, fill_value=0)
    coords, values = result.to_coords(copy=False)
    from galley_mlir.io.text.writing import write_rows

    if name is not None:
        print(f"# {name}")
    if result.fill_value != 0:
        print(f"# every other entry is {result.fill_value!s}")
    shown = _ENTRIES_ON_A_TERMINAL if sys.stdout.isatty() else len(values)
    sys.stdout.flush()
    write_rows(sys.stdout.buffer, [column[:shown] for column in (*coords, values)], " ")
    sys.stdout.flush()
    if shown < len(values):
        notice(f"... and {len(values) - shown} more. Save them all with -o FILE.")


def _print_names(names: Any, file: str) -> None:
    if names is None:
        raise gm.ProgramError(f"The ids in {file} are numbers, so it has no names.")
    for dimension, listed in enumerate(names) if isinstance(names, tuple) else [(None, names)]:
        prefix = "" if dimension is None else f"{dimension}\t"
        for number, name in enumerate(listed or ()):
            print(f"{prefix}{number}\t{name}")
