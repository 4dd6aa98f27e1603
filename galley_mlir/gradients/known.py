"""What is known of a tensor outside each mask, and what an operator makes of that."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.gradients.masks import Mask
from galley_mlir.gradients.slopes import is_flat
from galley_mlir.ir.algebra import fold, same_value
from galley_mlir.ir.expr import Map
from galley_mlir.ir.gradient_operators import TIMES
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import ADD, AND, DIVIDE, MULTIPLY, SUBTRACT, WHERE

PRODUCTS = (MULTIPLY, AND, TIMES)


@dataclass(frozen=True)
class OrNaN:
    """A value that unusual operands turn into NaN, as they do `0 / x` and `-inf - x`."""

    value: Scalar


class Known(NamedTuple):
    """What is known of a tensor or of an expression."""

    varies: bool = False
    outside: Mapping[Mask, Scalar | OrNaN | None] = {}
    """The masks outside which it does not vary, each with its value there if that is known."""
    value: Scalar | None = None
    """The value of a constant."""

    def value_outside(self, mask: Mask) -> Scalar | OrNaN | None:
        return self.outside.get(mask) if self.value is None else self.value

    def masks_of(self, value: int, or_nan: bool = False) -> set[Mask]:
        """Those outside which it has this value."""
        return {m for m, x in self.outside.items() if (usual(x) if or_nan else x) == value}

    def fixed(self, varies: bool) -> Known:
        """With only the masks outside which its value is known."""
        return Known(varies, {mask: x for mask, x in self.outside.items() if x is not None})


def usual(value: Scalar | OrNaN | None) -> Scalar | None:
    return value.value if isinstance(value, OrNaN) else value


def known_as(varies: bool, outside: Mapping[Mask, Any]) -> Known:
    """What does not vary at all gains nothing from a mask without a value."""
    return Known(True, outside) if varies else Known(False, outside).fixed(False)


def common(values: Sequence[Any]) -> Any:
    """What all these values are, if anything."""
    first = usual(values[0])
    if not all(x is not None and same_value(usual(x), first) for x in values):
        return None
    return OrNaN(first) if any(isinstance(x, OrNaN) for x in values) else first


def either(*parts: Known) -> Known:
    """What holds of a tensor that is one of these."""
    if (value := common([x.value for x in parts])) is not None:
        return Known(value=value)
    outside = {mask: common([x.value_outside(mask) for x in parts]) for mask in _still(parts)}
    return known_as(any(x.varies for x in parts), outside)


def of_map(node: Map, args: list[Known]) -> Known:
    if all(x.value is not None for x in args):
        return Known(value=fold(node.op, [x.value for x in args], node.dtype))
    passes = [node.dtype.kind in "fc" and not is_flat(node.op, k) for k in range(len(args))]
    args = [x._replace(varies=x.varies and own) for x, own in zip(args, passes, strict=True)]
    outside: dict[Mask, Any] = dict.fromkeys(_still(args))
    for mask in dict.fromkeys(mask for x in args for mask in x.outside):
        values = [x.value_outside(mask) for x in args]
        if node.op == WHERE and values[0] is not None:
            taken = args[1 if values[0] else 2]
            if mask in taken.outside or not taken.varies:
                outside[mask] = taken.value_outside(mask)
        elif (value := _result(node, values)) is not None:
            outside[mask] = value
    return known_as(any(x.varies for x in args), outside)


def _still(parts: Sequence[Known]) -> list[Mask]:
    """The masks outside which none of the parts varies."""
    masks = dict.fromkeys(mask for x in parts for mask in x.outside)
    return [mask for mask in masks if all(mask in x.outside for x in parts if x.varies)]


def _result(node: Map, values: list[Any]) -> Any:
    """The node's value, given those that are known of its arguments."""
    op, dtype = node.op, node.dtype
    plain: list[Any] = [*map(usual, values)]
    if op == WHERE:
        return common(values[1:])
    if op in PRODUCTS and 0 in values:
        return dtype.type(0)
    if all(x is not None for x in values):
        result = fold(op, plain, dtype)
        odd = (
            [*plain[:k], type(x)("nan"), *plain[k + 1 :]]
            for k, x in enumerate(plain)
            if x is not values[k]
        )
        others = [x for x in (fold(op, x, dtype) for x in odd) if not same_value(x, result)]
        return result if not others else OrNaN(result) if all(x != x for x in others) else None
    if dtype.kind != "f":
        return None
    if (op in PRODUCTS and 0 in plain) or (op == DIVIDE and plain[0] == 0):
        return OrNaN(dtype.type(0))
    infinite = [k for k, x in enumerate(plain) if x is not None and np.isinf(x)]
    if op in (ADD, SUBTRACT) and infinite:
        return OrNaN(-plain[1] if op == SUBTRACT and infinite[0] else plain[infinite[0]])
    return None
