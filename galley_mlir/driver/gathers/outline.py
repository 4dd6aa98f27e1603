"""What is known of tensors before a program is planned: their shapes, and roughly their fills."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from galley_mlir.ir.expr import Access, Aggregate, Expr, Literal, Map, Sweep
from galley_mlir.ir.input import Loop, Query, Rearrange, Statement, names_defined, shapes_defined
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.properties.bounds import UNBOUNDED
from galley_mlir.ir.rearrangements import Gather, OneHot, StoredPlaces
from galley_mlir.ir.support import map_support
from galley_mlir.storage.selection.gather import LARGEST_DENSE_KEY

NARROW = 256
"""A result with at most so many entries for each key may as well be dense."""


class Outline:
    """The shape and the fill of each tensor so far. A dense one has the fill None."""

    def __init__(self, inputs: Mapping[str, Any] | Outline) -> None:
        self.shapes: dict[str, tuple[int, ...]]
        self.fills: dict[str, Scalar | None]
        if isinstance(inputs, Outline):
            self.shapes, self.fills = inputs.shapes.copy(), inputs.fills.copy()
        else:
            self.shapes = {name: x.shape for name, x in inputs.items()}
            self.fills = {name: None if x.format.is_dense else x.fill for name, x in inputs.items()}

    def add(self, statement: Statement) -> None:
        if isinstance(statement, Query):
            self.shapes[statement.name] = tuple(index.extent for index in statement.indices)
            self.fills[statement.name] = self.fill(statement.expr)
        elif not isinstance(statement, Rearrange):
            self.shapes |= shapes_defined(statement)
            self.fills |= dict.fromkeys(names_defined(statement))
            if isinstance(statement, Loop):
                self.fills |= {x.result: self.fills[x.start] for x in statement.carried if x.start}
        else:
            self.shapes[statement.name] = statement.action.shape
            self.fills[statement.name] = self.fills[statement.sources[0]]
            if isinstance(statement.action, OneHot | StoredPlaces):
                self.fills[statement.name] = statement.dtype.type(0)
            if isinstance(statement.action, Gather) and self.has_vast_key(statement):
                self.fills[statement.name] = statement.dtype.type(1)  # what the key's fill reads

    def has_vast_key(self, gather: Rearrange) -> bool:
        """Whether a key is sparse, and too large to have an entry for each of its places."""
        sparse = (key for key in gather.sources[1:] if self.fills[key] is not None)
        return any(math.prod(self.shapes[key]) > LARGEST_DENSE_KEY for key in sparse)

    def fill(self, expr: Expr) -> Scalar | None:
        match expr:
            case Literal(value):
                return value
            case Access(name, indices, dtype):
                return self.fills[name] if indices else dtype.type(1)
            case Map(_, args):
                return map_support(expr, [*map(self.fill, args)], lambda _: UNBOUNDED).fill
            case Aggregate(body=body) | Sweep(args=(body,)) | Sweep(args=(_, _, body)):
                return self.fill(body)
        return None
