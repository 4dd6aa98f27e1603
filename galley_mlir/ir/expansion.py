"""Derived operators: those defined by a formula in other operators.

The formula gives the NumPy meaning, the dtype rule and each back end's code. To the optimizers the
operator is one node, which reads each argument once.

>>> from galley_mlir.ir.operators import ADD
>>> twice = derived_operator("twice", 1, lambda x: Map(ADD, (x, x), x.dtype))
>>> x = example("y[i] = x[i]").expr
>>> show(Map(twice, (x,), x.dtype), twice.expand(x), twice.function(np.int8(3)))
twice(x[i])
x[i] + x[i]
6
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from galley_mlir.ir.algebra import fold
from galley_mlir.ir.expr import Access, Expr, Literal, Map
from galley_mlir.ir.operator import ArgumentType, DType, Operator, Scalar, Signature

Definition: TypeAlias = Callable[..., Expr]
"""Builds the formula from argument expressions. It must pickle, since Dask sends plans away."""

T = TypeVar("T")


def derived_operator(name: str, arity: int, expand: Definition, **algebra: Any) -> Operator:
    """An operator that means `expand(*arguments)`, in whichever dtypes its arguments have."""
    signature = partial(signature_of, expand)
    return Operator(name, arity, partial(evaluate, expand), signature, expand=expand, **algebra)


def signature_of(expand: Definition, types: Sequence[ArgumentType]) -> Signature:
    """A formula's dtype rule. A Python scalar is promoted as in a sum with the other arguments."""
    strong = [t for t in types if not isinstance(t, type)]
    inputs = tuple(np.result_type(*strong, t(0)) if isinstance(t, type) else t for t in types)
    return inputs, expand(*_placeholders(inputs)).dtype


def evaluate(expand: Definition, *values: Any) -> Any:
    """Compute a formula on NumPy scalars or arrays."""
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
    """Run a formula on values of any sort, such as MLIR values or SQL text.

    `constant` and `operation` make the value of a literal and of a node. A part that the formula
    uses twice is worked out once.
    """
    holes = _placeholders(dtypes)
    root, given = expand(*holes), dict(zip(holes, args, strict=True))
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
