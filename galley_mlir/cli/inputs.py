"""From the words of a command line to a program's text and its tensors."""

from __future__ import annotations

import contextlib
import inspect
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from galley_mlir.arrays.tensor import Tensor
from galley_mlir.errors import FileFormatError, ProgramError
from galley_mlir.io import load
from galley_mlir.io.files import as_path
from galley_mlir.io.text.blocks import TextFile
from galley_mlir.runtime.progress import showing_progress

_LOAD_OPTIONS = [
    name for name in inspect.signature(load).parameters if name not in ("path", "return_names")
]
_LARGEST_PROGRAM = 1 << 24


def split_program(words: Sequence[str], program_file: str | None) -> tuple[str, Sequence[str]]:
    """The program's text, and the words that remain."""
    if program_file is None:
        if not words or os.path.isfile(words[0].partition("=")[2]):
            raise ProgramError("Give a program in quotes before the inputs, or its file with -f.")
        first, *words = words
        if re.search(r"[=\[(]", first) and not os.path.isfile(first):
            return first, words
        program_file = first
    if program_file == "-":
        return sys.stdin.buffer.read().decode("utf-8-sig", "replace"), words
    file = TextFile(as_path(program_file), _LARGEST_PROGRAM)
    return b"".join(file.blocks()).decode(), words


def read_inputs(bindings: Sequence[str], settings: Sequence[str], quiet: bool) -> dict[str, Any]:
    """The tensors and numbers of `NAME=...` words, under the `--load` settings."""
    inputs: dict[str, Any] = {}
    for binding in bindings:
        name, _, value = binding.partition("=")
        if not name.isidentifier() or not value:
            raise ProgramError(f"An input is NAME=FILE or NAME=NUMBER, not {binding!r}.")
        if name in inputs:
            raise ProgramError(f"The input {name} is given twice.")
        inputs[name] = _literal(value)
    files: dict[str, list[str]] = {name: [] for name in inputs if isinstance(inputs[name], str)}
    for setting in settings:
        named = re.fullmatch(r"(\w+):(.+)", setting)
        name, setting = named.groups() if named else (" ".join(files), setting)
        if name not in files:
            known = ", ".join(files) or "none"
            raise ProgramError(f"--load takes NAME:{setting}, for an input file ({known}).")
        files[name].append(setting)
    for name, own_settings in files.items():
        inputs[name], names = read_file(inputs[name], own_settings, f"{name}:", quiet)
        if names is not None:
            warnings.warn(
                f"the ids of {name} are names, numbered as they appear in that file alone. "
                "'galley-mlir info FILE --names' lists them.",
                stacklevel=1,
            )
    return inputs


def read_file(
    path: str, settings: Sequence[str], prefix: str = "", quiet: bool = False
) -> tuple[Tensor, Any]:
    """A file's tensor and names, under `OPTION[=VALUE]` settings."""
    options = dict(map(_option, settings))
    try:
        with contextlib.nullcontext() if quiet else showing_progress(1):
            return load(path, return_names=True, **options)
    except FileFormatError as error:
        if not any(re.search(rf"\b{option}=", str(error)) for option in _LOAD_OPTIONS):
            raise
        advice = f"Write such an option as --load {prefix}OPTION=VALUE."
        raise FileFormatError(f"{error}\n{advice}") from None


def format_spec(text: str) -> str | tuple[str, ...]:
    """The `format` option that the text spells: a format's name, or its levels."""
    return tuple(text.split(",")) if "," in text else text


def _option(setting: str) -> tuple[str, Any]:
    """The name and the value of the option of `load` that an `OPTION[=VALUE]` setting spells."""
    option, has_value, text = setting.partition("=")
    option = option.replace("-", "_")
    if option not in _LOAD_OPTIONS:
        raise ProgramError(f"--load knows {', '.join(_LOAD_OPTIONS)}, but not {option!r}.")
    if text[:1] in "'\"" and text.count(text[:1]) == 2:
        text = text.strip(text[:1])
    match option:
        case "shape" | "columns":
            return option, [_item(item) for item in _items(text)]
        case "comments" if has_value:
            marks = [x.strip("'\"") for x in _items(text)] if re.search(r",|^\[", text) else [text]
            return option, None if text.lower() in ("", "none") else marks
        case "format":
            return option, format_spec(text)
        case "delimiter" if text in ("tab", r"\t"):
            return option, "\t"
        case "symmetric" if has_value and not isinstance(_literal(text), int):
            raise ProgramError(f"symmetric must be true or false, not {text!r}.")
    return option, _literal(text) if has_value else True


def _items(text: str) -> list[str]:
    """The items of `a,b` or of `['a', 'b']`, as error messages write a list."""
    if span := re.fullmatch(r"list\(range\((\d{1,6}), ?(\d{1,6})\)\)", text):
        return [str(position) for position in range(int(span[1]), int(span[2]))]
    return [item.strip() for item in text.strip("()[],").split(",")]


def _item(text: str) -> Any:
    return text.strip("'\"") if text.startswith(("'", '"')) else _literal(text)


def _literal(text: str) -> Any:
    """The truth value or number that the text spells, or else the text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if text.lower() != "j":
        for number in int, float, complex:
            with contextlib.suppress(ValueError):
                return number(text)
    return text
