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
    return b.create(
        "linalg.generic",
        [*inputs, output],
        [output.type],
        regions=1,
        indexing_maps=list(map(ir.AffineMapAttr.get, maps)),
        iterator_types=[ir.Attribute.parse(f"#linalg.iterator_type<{kind}>") for kind in kinds],
        operandSegmentSizes=ir.DenseI32ArrayAttr.get([len(inputs), 1]),
        sorted=True,
    )


def _define(operation: b.Operation, region: int, arguments: list[b.Value], case: Case) -> b.Value:
    """Fill in one case of an operation, and give its result the type that the case yields."""

    def body(*values: b.Value) -> list[b.Value]:
        value = case(*values)
        operation.result.set_type(value.type)
        return [value]

    types = [argument.type for argument in arguments]
    b.fill_region(operation.regions[region], types, body, "sparse_tensor.yield")
    return operation.result


def unary(value: b.Value, present: Case) -> b.Value:
    """`sparse_tensor.unary`: `present(value)`, and absent wherever `value` is."""
    return _define(b.create("sparse_tensor.unary", [value], [value.type], 2), 0, [value], present)


def binary(
    x: b.Value, y: b.Value, both: Case, x_alone: Case | None = None, y_alone: Case | None = None
) -> b.Value:
    """`sparse_tensor.binary`, with a case for where each side is present. None means absent."""
    operation = b.create("sparse_tensor.binary", [x, y], [x.type], regions=3)
    for region, (arguments, case) in enumerate([([x, y], both), ([x], x_alone), ([y], y_alone)]):
        if case is not None:
            _define(operation, region, arguments, case)
    return operation.result


def reduce(total: b.Value, value: b.Value, identity: b.Value, combine: Case) -> b.Value:
    operation = b.create("sparse_tensor.reduce", [total, value, identity], [total.type], regions=1)
    return _define(operation, 0, [total, value], combine)
