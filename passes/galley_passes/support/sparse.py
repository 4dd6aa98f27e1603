"""Builders for a `linalg.generic` over sparse tensors, and for the operations inside it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from mlir import ir

from galley_passes.support import builder as b

Case = Callable[..., b.Value]


def tensor_type(element: b.Type, levels: Sequence[str], index_width: int) -> b.Type:
    """A tensor of dynamic shape whose dimensions are its levels, each dense or compressed."""
    names = ", ".join(f"d{k}" for k in range(len(levels)))
    kinds = ", ".join(
        f"d{k} : {'dense' if level == 'dense' else 'compressed'}" for k, level in enumerate(levels)
    )
    encoding = ir.Attribute.parse(
        f"#sparse_tensor.encoding<{{ map = ({names}) -> ({kinds}), "
        f"posWidth = {index_width:d}, crdWidth = {index_width:d} }}>"
    )
    shape = [ir.ShapedType.get_dynamic_size()] * len(levels)
    return ir.RankedTensorType.get(shape, element, encoding)


def generic(
    inputs: Sequence[b.Value], output: b.Value, loops: Sequence[Sequence[int]], depth: int
) -> b.Operation:
    """A `linalg.generic` with an empty region, whose `depth` loops upstream will not reorder.

    `loops` has the loop of each dimension, for each input and then for the output.
    """
    maps = (ir.AffineMap.get(depth, 0, list(map(ir.AffineDimExpr.get, x))) for x in loops)
    kinds = ("parallel" if loop in loops[-1] else "reduction" for loop in range(depth))
    iterators = [ir.Attribute.parse(f"#linalg.iterator_type<{kind}>") for kind in kinds]
    return b.create(
        "linalg.generic",
        [*inputs, output],
        [output.type],
        regions=1,
        indexing_maps=ir.ArrayAttr.get(list(map(ir.AffineMapAttr.get, maps))),
        iterator_types=ir.ArrayAttr.get(iterators),
        operandSegmentSizes=ir.DenseI32ArrayAttr.get([len(inputs), 1]),
        sorted=ir.BoolAttr.get(True),
    )


def _define(operation: b.Operation, region: int, arguments: Sequence[b.Value], case: Case) -> None:
    types = [argument.type for argument in arguments]
    b.fill_region(operation.regions[region], types, lambda *x: [case(*x)], "sparse_tensor.yield")


def unary(value: b.Value, result: b.Type, present: Case) -> b.Value:
    """`sparse_tensor.unary`: `present(value)`, and absent wherever `value` is."""
    operation = b.create("sparse_tensor.unary", [value], [result], regions=2)
    _define(operation, 0, [value], present)
    return operation.result


def binary(
    left: b.Value,
    right: b.Value,
    result: b.Type,
    both: Case,
    left_alone: Case | None = None,
    right_alone: Case | None = None,
) -> b.Value:
    """`sparse_tensor.binary`, with a case for where each side is present. None means absent."""
    operation = b.create("sparse_tensor.binary", [left, right], [result], regions=3)
    _define(operation, 0, [left, right], both)
    if left_alone is not None:
        _define(operation, 1, [left], left_alone)
    if right_alone is not None:
        _define(operation, 2, [right], right_alone)
    return operation.result


def reduce(total: b.Value, value: b.Value, identity: b.Value, combine: Case) -> b.Value:
    operation = b.create("sparse_tensor.reduce", [total, value, identity], [total.type], regions=1)
    _define(operation, 0, [total, value], combine)
    return operation.result
