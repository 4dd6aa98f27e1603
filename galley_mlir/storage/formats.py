"""Reading the `format` that a user asks for, and choosing one where they do not."""

from __future__ import annotations

import operator
from typing import Any

from galley_mlir.errors import TensorError
from galley_mlir.ir.formats import COMPRESSED, DENSE, LEVEL_KINDS, SINGLETON, Format, dense_format

CSR = Format((DENSE, COMPRESSED), (0, 1))
CSC = Format((DENSE, COMPRESSED), (1, 0))
FORMAT_NAMES = ("dense", "csr", "csc", "coo", "csf")
_FORMS = (
    f"A format is one of {', '.join(map(repr, FORMAT_NAMES))}, a tuple with one level a dimension "
    f"out of {', '.join(map(repr, LEVEL_KINDS))}, or the .format of a Tensor."
)


def parse_format(spec: Any, rank: int) -> Format:
    """The format that a name, a tuple of levels, or a pair of levels and order describes."""
    if isinstance(spec, str):
        return _named_format(spec, rank)
    if not isinstance(spec, tuple | list):
        raise TensorError(f"{spec!r} is not a format. {_FORMS}")
    levels, order = spec, range(rank)
    if len(spec) == 2 and isinstance(spec[0], tuple | list):
        levels, order = spec
    for level in levels:
        if not isinstance(level, str) or level not in LEVEL_KINDS:
            raise TensorError(f"{level!r} is not a level. {_FORMS}")
    if len(levels) != rank:
        raise TensorError(
            f"The format {tuple(levels)} has {len(levels)} levels, but the tensor has {rank} "
            "dimensions. Give one level a dimension."
        )
    try:
        dimensions = tuple(map(operator.index, order))
    except TypeError:
        dimensions = None
    if dimensions is None or sorted(dimensions) != list(range(rank)):
        raise TensorError(
            f"The order {order!r} of a format must name each of the {rank} dimensions once, "
            f"as {tuple(range(rank))} does."
        )
    return Format(tuple(map(str, levels)), dimensions)


def _named_format(name: str, rank: int) -> Format:
    order = tuple(range(rank))
    match name.lower():
        case "dense":
            return dense_format(rank)
        case "csf":
            return Format((COMPRESSED,) * rank, order)
        case "coo":
            return Format((COMPRESSED, *(SINGLETON,) * (rank - 1))[:rank], order)
        case "csr" | "csc" as matrix_format:
            if rank != 2:
                raise TensorError(
                    f"The format {name!r} is for matrices, but the tensor has {rank} dimensions. "
                    "Use 'csf' or 'coo'."
                )
            return CSR if matrix_format == "csr" else CSC
        case level if level in LEVEL_KINDS and rank == 1:
            return Format((level,), order)
    raise TensorError(f"{name!r} is not a format. {_FORMS}")


def format_name(format: Format) -> str | None:
    """The short name of a format, if it has one."""
    rank = len(format.levels)
    names = FORMAT_NAMES if rank == 2 else ("dense", "csf", "coo")
    return next((name for name in names if _named_format(name, rank) == format), None)


def sparse_format(
    shape: tuple[int, ...], count: int, order: tuple[int, ...] | None = None
) -> Format:
    """Compressed levels, under a dense first one if that costs no more than the entries do."""
    order = tuple(range(len(shape))) if order is None else order
    if len(shape) > 1 and shape[order[0]] <= 8 * count + 4096:
        return Format((DENSE, *(COMPRESSED,) * (len(shape) - 1)), order)
    return Format((COMPRESSED,) * len(shape), order)
