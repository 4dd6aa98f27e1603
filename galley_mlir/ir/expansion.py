"""Derived operators, whose meaning and dtype rule both follow from one definition."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from galley_mlir.ir.algebra import fold
from galley_mlir.ir.expr import Access, Expr, Literal, Map
from galley_mlir.ir.operator import ArgumentType, DType, Operator, Scalar, Signature

Definition: TypeAlias = Callable[..., Expr]
"""From argument expressions to an expression. It must pickle, since plans travel."""

T = TypeVar("T")


def derived_operator(name: str, arity: int, expand: Definition, **algebra: Any) -> Operator:
    """An operator that means `expand(*arguments)`, in whichever dtypes its arguments have."""
    signature = partial(signature_of, expand)
    return Operator(name, arity, partial(evaluate, expand), signature, expand=expand, **algebra)


def signature_of(expand: Definition, types: Sequence[ArgumentType]) -> Signature:
    """A Python scalar takes the dtype that it would have in a sum with the other arguments."""
    strong = [t for t in types if not isinstance(t, type)]
    inputs = tuple(np.result_type(*strong, t(0)) if isinstance(t, type) else t for t in types)
    return inputs, expand(*_placeholders(inputs)).dtype


def evaluate(expand: Definition, *values: Any) -> Any:
    """The definition on NumPy scalars or arrays."""
    arrays = np.broadcast_arrays(*values)
    result = interpret(
        expand,
        [array[()] for array in arrays],
        [array.dtype for array in arrays],
        lambda value: value,
        lambda node, args: fold(node.op, args, node.dtype),
    )
    return np.broadcast_to(result, arrays[0].shape)[()]


def interpret(
    expand: Definition,
    args: Sequence[T],
    dtypes: Sequence[DType],
    constant: Callable[[Scalar], T],
    operation: Callable[[Map, list[T]], T],
) -> T:
    """Run a definition on values of any sort. A part that it uses twice is worked out once."""
    holes = _placeholders(dtypes)
    return _interpret(expand(*holes), dict(zip(holes, args, strict=True)), constant, operation)


def _interpret(
    root: Expr,
    given: Mapping[Expr, T],
    constant: Callable[[Scalar], T],
    operation: Callable[[Map, list[T]], T],
) -> T:
    # By identity and without recursion: a definition is a graph, and may be a deep one.
    done: dict[int, T] = {}
    stack = [root]
    while stack:
        node = stack.pop()
        if id(node) in done:
            continue
        if not isinstance(node, Map):
            done[id(node)] = constant(node.value) if isinstance(node, Literal) else given[node]
        elif waiting := [arg for arg in node.args if id(arg) not in done]:
            stack += [node, *reversed(waiting)]
        else:
            done[id(node)] = operation(node, [done[id(arg)] for arg in node.args])
    return done[id(root)]


def _placeholders(dtypes: Sequence[DType]) -> list[Expr]:
    return [Access(str(position), (), dtype) for position, dtype in enumerate(dtypes)]
