"""Reads the forms of `numpy.einsum` into one contraction, however many operands there are."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy.contractions import contract
from galley_mlir.frontend.lazy.graph import View
from galley_mlir.frontend.lazy.operands import as_dtype, as_integer, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError

Subscript = tuple[Any, ...]
"""The labels of one array, which are letters or integers, and at most one `Ellipsis`."""

Subscripts = tuple[tuple[Subscript, ...], Subscript | None]
"""The subscript of each operand, and that of the output, or None if it is implicit."""


def einsum(*arguments: Any, optimize: Any = None, **options: Any) -> View:
    """`numpy.einsum`. It ignores `optimize`, because the order is always optimized."""
    subscripts, operands = split_arguments(arguments)
    return contract_subscripts(subscripts, *operands, **options)


def split_arguments(arguments: Sequence[Any]) -> tuple[str | Subscripts, Sequence[Any]]:
    """The subscripts, in a form that can be hashed, and the operands."""
    if len(arguments) < 2:
        raise ProgramError("einsum needs subscripts and at least one operand")
    if isinstance(arguments[0], str):
        return arguments[0], arguments[1:]
    output = _sublist(arguments[-1]) if len(arguments) % 2 else None
    return (tuple(map(_sublist, arguments[1::2])), output), arguments[:-1:2]


def contract_subscripts(
    subscripts: str | Subscripts, *operands: Any, dtype: Any = None, casting: Any = "safe"
) -> View:
    terms, output = _parse(subscripts) if isinstance(subscripts, str) else subscripts
    if len(terms) != len(operands):
        raise ProgramError(f"einsum got {len(terms)} subscripts for {len(operands)} operands")
    views = [as_view(operand) for operand in operands]
    labelled = [(view, _labels(terms[k], view, k)) for k, view in enumerate(views)]
    if dtype is not None:
        dtype = as_dtype(dtype)
        for view in views:
            if not np.can_cast(view.dtype, dtype, casting):
                raise UnsupportedError(
                    f"einsum cannot cast {view.dtype} to {dtype} under casting={casting!r}; "
                    "pass casting='unsafe'"
                )
    counts = Counter(label for _, labels in labelled for label in labels)
    return contract(labelled, _output_labels(output, counts), dtype)


def _sublist(labels: Any) -> Subscript:
    if not isinstance(labels, list | tuple | range | np.ndarray):
        raise ProgramError("einsum takes a string first, or a list of labels after each operand")
    return tuple(label if label is Ellipsis else as_integer(label, "a label") for label in labels)


def _parse(subscripts: str) -> Subscripts:
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    return tuple(map(_parse_term, inputs.split(","))), _parse_term(output) if arrow else None


def _parse_term(text: str) -> Subscript:
    before, dots, after = text.partition("...")
    for letter in before + after:
        if letter.isascii() and not letter.isalpha():
            raise ProgramError(
                f"{letter!r} in the einsum subscript {text!r} is not a letter or part of one '...'"
            )
    return (*before, *[Ellipsis] * bool(dots), *after)


def _labels(term: Subscript, view: View, position: int) -> list[Any]:
    """A label for each dimension. An ellipsis gives (-n,) to (-1,), which align at the right."""
    dots = term.count(Ellipsis)
    spare = view.ndim - len(term) + dots
    if dots > 1 or spare < 0 or (spare and not dots):
        written = "".join("..." if label is Ellipsis else str(label) for label in term)
        raise ProgramError(
            f"the subscript {written!r} does not fit einsum operand {position}, "
            f"which has {view.ndim} dimensions"
        )
    return _with_dots(term, [(d,) for d in range(-spare, 0)])


def _with_dots(term: Subscript, hidden: list[Any]) -> list[Any]:
    return [each for label in term for each in (hidden if label is Ellipsis else [label])]


def _output_labels(output: Subscript | None, counts: Counter[Any]) -> list[Any]:
    hidden = sorted(label for label in counts if isinstance(label, tuple))
    if output is None:
        return hidden + sorted(x for x, count in counts.items() if count == 1 and x not in hidden)
    if hidden and Ellipsis not in output:
        raise ProgramError("the einsum output needs '...' for the dimensions that '...' stands for")
    for label in output:
        if output.count(label) > 1:
            raise ProgramError(f"the einsum output has {label!r} twice")
        if label is not Ellipsis and label not in counts:
            raise ProgramError(f"the einsum output has {label!r}, which no operand has")
    return _with_dots(output, hidden)
