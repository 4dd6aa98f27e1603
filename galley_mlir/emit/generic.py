"""A kernel's form as one `linalg.generic`, with encodings and in the plan's loop order."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from mlir import ir

from galley_mlir.emit.body import BodyEmitter, counted_merges
from galley_mlir.emit.scalars import emit_operator
from galley_mlir.emit.scalars.types import cast, element_type
from galley_mlir.ir.algebra import fold
from galley_mlir.ir.kernel import FusedForm, KernelForm, OperandForm, ResultForm
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.verbs import Scan
from galley_mlir.physical.upstream import accumulates_natively, writes_natively
from galley_passes.support import builder as b
from galley_passes.support import description, sparse
from galley_passes.support.kernel import COMBINE, KERNEL, SCAN_STEP, SCAN_VALUE


def emit_kernel(form: KernelForm) -> ir.Module:
    """A module with the kernel's function, built in the current context and location.

    Each tensor's dimensions are its levels, in stored order. A sparse result that upstream cannot
    write is emitted as a dense stand-in, and its real levels are in `galley.result`. A dense
    operand that the result starts as is the generic's `outs`.
    """
    if isinstance(form, FusedForm):
        return _emit_members(form)
    module = ir.Module.create()
    is_built = not form.result.is_dense and writes_natively(form)
    carried = _loops_without_extent(form)
    base = form.base if form.pattern is None else None
    arguments = [
        *map(_tensor_type, form.operands),
        *map(element_type, form.constants),
        *[sparse.tensor_type(b.integer(8), ["dense"], 64)] * len(carried),
    ]
    extents: list[tuple[int, ...]] = [(loop,) for loop in carried]
    result_type = _tensor_type(form.result, dense=not is_built)
    if is_built:
        arguments += [b.index_type()] * len(form.result.loops)
        extents += [(loop,) for loop in form.result.loops]
    elif base is None:
        arguments.append(result_type)
        extents.append(form.result.loops)

    def body(*values: b.Value) -> list[b.Value]:
        tensors, rest = values[: len(form.operands)], values[len(form.operands) :]
        constants, rest = rest[: len(form.constants)], rest[len(form.constants) :]
        carriers, rest = rest[: len(carried)], rest[len(carried) :]
        inputs = [*tensors, *carriers]
        maps = [*(x.loops for x in form.operands), *extents[: len(carried)], form.result.loops]
        if base is None:
            output = b.op("tensor.empty", *rest, result=result_type) if is_built else rest[0]
        else:
            output = inputs.pop(base)
            del maps[base]
        generic = sparse.generic(inputs, output, maps, form.depth)
        types = [tensor.type.element_type for tensor in generic.operands]
        block = generic.regions[0].blocks.append(*types)
        elements = list(block.arguments)
        if base is not None:
            elements.insert(base, elements[-1])
        emitter = BodyEmitter(form, module.body, elements, constants)
        with ir.InsertionPoint(block):
            b.create("linalg.yield", [_yielded(emitter, carried)])
        if form.sweep and isinstance(form.sweep.verb, Scan):
            _define_scan(emitter, form.sweep.verb.op, form.constants[form.sweep.argument])
        return [generic.result]

    with ir.InsertionPoint(module.body):
        _describe(b.function(KERNEL, arguments, [result_type], body), form, extents)
    return module


def _emit_members(form: FusedForm) -> ir.Module:
    """A module for each member, and an empty function for `fuse_members` to put their loops in."""
    module, first_constant = ir.Module.create(), 0
    for number, member in enumerate(form.members):
        rank = len(member.form.result.loops)
        written = next(filter(member.form.writes_everything, range(rank, 0, -1)), 0)
        numbers = (member.operands, member.loops, first_constant, member.shared, written)
        inner = emit_kernel(member.form).operation.clone(ir.InsertionPoint(module.body))
        inner.attributes["sym_name"] = b.attribute(f"member{number}")
        b.annotate(inner, member=description.MemberAttribute(*numbers, member.is_kept))
        first_constant += len(member.form.constants)
    with ir.InsertionPoint(module.body):
        _describe(b.function(KERNEL, [], [], lambda: []), form, [])
    return module


def _loops_without_extent(form: KernelForm) -> list[int]:
    """The loops that get a dummy vector to carry their extent. Upstream needs a sparse type."""
    bound = {loop for operand in form.operands for loop in operand.loops}
    bound.update(form.result.loops if form.result.is_dense else ())
    missing = [loop for loop in range(form.depth) if loop not in bound]
    missing += counted_merges(form)
    return missing or ([0] if all(operand.is_dense for operand in form.operands) else [])


def _tensor_type(tensor: OperandForm | ResultForm, *, dense: bool = False) -> b.Type:
    element = element_type(tensor.dtype)
    if dense or tensor.is_dense:
        shape = [ir.ShapedType.get_dynamic_size()] * len(tensor.loops)
        return ir.RankedTensorType.get(shape, element)
    return sparse.tensor_type(element, tensor.levels, tensor.index_width)


def _yielded(emitter: BodyEmitter, carried: list[int]) -> b.Value:
    """The generic's value. `carried` has the loop of each dummy vector."""
    form = emitter.form
    value = emitter.emit(form.body)
    *carriers, total = emitter.elements[len(form.operands) :]
    for carrier, loop in zip(carriers, carried, strict=True):
        if loop in counted_merges(form):
            value = sparse.binary(value, carrier, lambda x, _: x)
    return value if form.op is None else _accumulate(emitter, total, value)


def _accumulate(emitter: BodyEmitter, total: b.Value, value: b.Value) -> b.Value:
    """Combine a value with the total, and define the function that does so for the passes."""
    form = emitter.form
    op, dtype = form.op, form.result.dtype
    assert op is not None

    def combine(left: b.Value, right: b.Value) -> b.Value:
        combined = emitter.operator(op, [left, right], [dtype, dtype], dtype)
        if accumulates_natively(form):
            b.annotate(combined.owner, accumulates=True)
        return combined

    emitter.define(COMBINE, [total, total], dtype, combine)
    if accumulates_natively(form):
        return combine(total, value)
    return sparse.reduce(total, value, emitter.identity(), combine)


def _define_scan(emitter: BodyEmitter, op: Operator, wide: DType) -> None:
    """Define the functions with which the passes keep a running total, in the dtype `wide`."""
    dtype = emitter.form.result.dtype
    total, entry = element_type(wide), element_type(dtype)

    def step(total: b.Value, value: b.Value) -> list[b.Value]:
        return [emit_operator(op, [total, cast(value, dtype, wide)], [wide, wide], wide)]

    b.private_function(emitter.module, SCAN_STEP, [total, entry], [total], step)
    b.private_function(
        emitter.module, SCAN_VALUE, [total], [entry], lambda x: [cast(x, wide, dtype)]
    )


def _describe(function: b.Operation, form: KernelForm, extents: list[tuple[int, ...]]) -> None:
    """Put the plan's choices on the function as attributes, for the passes to read."""
    result = form.result
    b.annotate(
        function,
        loops=form.depth,
        operands=[
            description.OperandAttribute(
                x.loops, x.levels, x.protocols, x.index_width, x.required, x.ones, x.fill, x.leader
            )
            for x in form.operands
        ],
        constants=len(form.constants),
        extents=extents,
        result=description.ResultAttribute(
            result.loops, result.levels, result.index_width, result.fill, result.single_trips
        ),
        sums=accumulates_natively(form),
    )
    optional = {
        "narrowings": [description.NarrowingAttribute(*x) for x in form.narrowings],
        "short_sides": [description.ShortSideAttribute(*side) for side in form.short_sides],
        "hints": {name: value for name, value in vars(form.hints).items() if value},
    }
    b.annotate(function, **{name: value for name, value in optional.items() if value})
    if form.base is not None:
        b.annotate(function, **{"base" if form.pattern is None else "overwrites": form.base})
    if form.pattern is not None:
        b.annotate(function, pattern=form.pattern)
    if sweep := form.sweep:
        verb = "scan" if isinstance(sweep.verb, Scan) else sweep.verb.name
        is_dense = form.op is None and form.body.fill is None
        numbers, flags = (sweep.loop, sweep.argument, sweep.fill), (sweep.is_full, is_dense)
        described = description.SweepAttribute(verb, *numbers, *flags, result.dtype.kind == "u")
        if isinstance(sweep.verb, Scan):
            described = replace(described, at_entries=sweep.verb.at_entries)
        b.annotate(function, sweep=described)
    if form.op is not None and result.dtype.kind == "b":
        for value in (np.False_, np.True_):
            if all(fold(form.op, [value, x], result.dtype) == value for x in (np.False_, np.True_)):
                b.annotate(function, absorbing=int(value))
