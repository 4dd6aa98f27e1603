"""Checks a kernel's form before MLIR sees it, because a bad kernel aborts the whole process."""

from __future__ import annotations

from collections.abc import Iterator

from galley_mlir.errors import BackendError
from galley_mlir.ir import kernel
from galley_mlir.ir.expr import INDEX_DTYPE
from galley_mlir.ir.formats import BYTEMAP, COMPRESSED, DENSE, HASH
from galley_mlir.ir.kernel import (
    Apply,
    Constant,
    Coordinate,
    KernelForm,
    OperandForm,
    Read,
    SweepForm,
    nodes,
)
from galley_mlir.ir.operator import DType
from galley_mlir.ir.verbs import Scan
from galley_mlir.physical.upstream import accumulates_natively, writes_natively


def verify(form: KernelForm) -> None:
    """Raise `BackendError` for the first thing that is wrong with the form."""
    for problem in _problems(form):
        raise BackendError(
            f"The optimizer made a kernel that cannot be compiled: {problem}. This is a fault in "
            "galley_mlir. Please report it with the program; another `passes` setting may avoid it."
        )


def _problems(form: KernelForm) -> Iterator[str]:
    if form.depth < 1:
        yield "it has no loop"
    for number, operand in enumerate(form.operands):
        yield from (f"operand {number} {problem}" for problem in _operand_problems(form, operand))
    yield from _body_problems(form)
    yield from _result_problems(form)
    if form.sweep:
        yield from _sweep_problems(form, form.sweep)
    if form.base is not None and not _can_start_from(form, form.operands[form.base]):
        yield "its result cannot start as an operand"
    for narrowing in form.narrowings:
        if not -1 <= narrowing.outer < narrowing.loop < form.depth:
            yield "a loop is narrowed by one that does not enclose it"


def _can_start_from(form: KernelForm, base: OperandForm) -> bool:
    if form.pattern is not None:
        return form.base == form.pattern and form.op is None
    result = form.result
    is_alike = (base.dtype, base.loops, base.levels) == (result.dtype, result.loops, result.levels)
    is_located = set(base.protocols) == {kernel.LOCATE}
    return is_alike and is_located and form.op is None and form.sweep is None


def _has_loops(form: KernelForm, loops: tuple[int, ...]) -> bool:
    return len(set(loops)) == len(loops) and all(0 <= loop < form.depth for loop in loops)


def _is_constant(form: KernelForm, number: int, dtype: DType) -> bool:
    exists = 0 <= number < len(form.constants)
    return number == kernel.ZERO or (exists and form.constants[number] == dtype)


def _operand_problems(form: KernelForm, operand: OperandForm) -> Iterator[str]:
    if not 0 < len(operand.loops) == len(operand.levels) == len(operand.protocols):
        yield "lacks a loop or a protocol for a level"
    if not _has_loops(form, operand.loops):
        yield "repeats a loop, or names one that does not exist"
    if not operand.is_dense and list(operand.loops) != sorted(operand.loops):
        yield "is stored against the loop order"
    if not _is_constant(form, operand.fill, operand.dtype):
        yield "has a fill of another dtype"
    for level, protocol in zip(operand.levels, operand.protocols, strict=False):
        plain = kernel.LOCATE if level == DENSE else kernel.ITERATE
        tuned = (kernel.TEST,) if level == DENSE else kernel.SPARSE_LOOKUPS
        if protocol == kernel.SHARED and level != DENSE:
            if not _can_follow(form, operand):
                yield "shares the positions of an operand that may have none for it"
        elif protocol != plain and not (form.tuned and protocol in tuned):
            yield f"has the protocol {protocol} on a {level} level"


def _can_follow(form: KernelForm, twin: OperandForm) -> bool:
    if not (form.tuned and 0 <= twin.leader < len(form.operands)):
        return False
    leader = form.operands[twin.leader]
    return leader.required and leader.leader < 0 and leader.loops == twin.loops


def _body_problems(form: KernelForm) -> Iterator[str]:
    for node in nodes(form.body):
        if node.fill is not None and not _is_constant(form, node.fill, node.dtype):
            yield "a constant is missing, or has another dtype"
        match node:
            case Read(number, dtype):
                if number >= len(form.operands) or form.operands[number].dtype != dtype:
                    yield f"operand {number} is missing, or is read as another dtype"
                elif node.fill is None and not form.operands[number].is_dense:
                    yield f"operand {number} is sparse, and has no fill"
            case Coordinate(loop) if not 0 <= loop < form.depth:
                yield "an index has no loop"
            case Apply(op, args) if len(args) != op.arity:
                yield f"{op.name} has {len(args)} arguments"
            case Apply(op, args) if all(isinstance(arg, Constant) for arg in args):
                yield f"{op.name} of constants was not folded"


def _result_problems(form: KernelForm) -> Iterator[str]:
    result = form.result
    if not _has_loops(form, result.loops) or len(result.levels) != len(result.loops):
        yield "the result's levels do not match its loops"
    if result.dtype != form.body.dtype or not _is_constant(form, result.fill, result.dtype):
        yield "the result's dtype is not the body's"
    if (form.op is None) != (len(result.loops) == form.depth):
        yield "it must have an aggregate exactly when it has a loop to reduce"
    late = result.levels[result.ordered :]
    if not form.tuned:
        if not (writes_natively(form) or (result.is_dense and accumulates_natively(form))):
            yield "upstream cannot write its result out of order"
    elif not result.is_dense:
        if result.levels[-1] == DENSE and result.ordered < result.listed:
            yield "a result's dense blocks are not written in order"
        if not set(result.single_trips) <= set(kernel.single_trip_loops(form.operands)):
            yield "a loop that may repeat is taken to run once"
        if COMPRESSED in late or (BYTEMAP in late and HASH in late):
            yield "a level written out of order is neither a bytemap nor a hash"


def _sweep_problems(form: KernelForm, sweep: SweepForm) -> Iterator[str]:
    result, is_scan = form.result, isinstance(sweep.verb, Scan)
    if not form.tuned:
        yield "upstream cannot sweep"
    if not 0 <= sweep.argument < len(form.constants) or sweep.fill == kernel.ZERO:
        yield "a sweep lacks a constant"
    if not _is_constant(form, sweep.fill, result.dtype):
        yield "a sweep's fill has another dtype"
    if is_scan and form.op is not None:
        yield "a scan takes in an aggregate"
    if not is_scan and (result.dtype.kind == "c" or result.is_dense):
        yield "a top-k is complex or dense"
    if not is_scan and not _is_constant(form, sweep.argument, INDEX_DTYPE):
        yield "a top-k's count is no int64"
    if is_scan and result.is_dense and form.body.fill is None:
        return
    if result.loops[-1:] != (sweep.loop,) or result.ordered < len(result.loops) - 1:
        yield "a sweep's fibers are not finished one at a time"
    if result.listed not in (0, len(result.loops)):
        yield "a sweep's result ends in dense blocks"
    if sweep.is_full and (result.is_dense or result.rows < len(result.loops) - 1):
        yield "a sweep cannot write the fibers that its loops pass over"
