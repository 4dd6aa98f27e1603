"""Run a kernel's members in turn on one block of their outermost loop at a time.

Upstream sparsifies a generic with one result only. So a kernel with several has a module for each,
its *member*, which goes through the passes before this one alone. A block's rows are then still in
the cache for the next member, and each keeps its own vectorised loops. A result that only members
read needs room for one block. Where the plan says so, `merge_loops` makes one loop of several.

    before: for i: q[i] = A[i] @ p          for i: s += p[i] * q[i]
    after:  for each block: (for i in block: q[i] = A[i] @ p); (for i in block: s += p[i] * q[i])
"""

from __future__ import annotations

import re
from functools import reduce

from mlir import ir

from galley_passes.fusion.merge_loops import Control, merge_loops
from galley_passes.support import builder as b
from galley_passes.support.description import MemberAttribute
from galley_passes.support.editing import before, children, nested, replace, terminator, uses
from galley_passes.support.kernel import COMBINE, KERNEL, RESULT, SLOT, Kernel

_NUMBERED = re.compile(r"(operand|constant|extent)(\d+)(.*)")


def members_of(module: b.Operation) -> list[b.Operation]:
    return children(module.operation.regions[0].blocks[0], "builtin.module")


def fuse_members(kernel: Kernel) -> None:
    modules = members_of(kernel.module)
    if not modules:
        return
    start, stop, length = map(kernel.size, ("slice.start", "slice.stop", "block"))
    with kernel.at_end():
        blocks = b.create("scf.for", [start, stop, length], regions=1)
    body = b.fill_region(blocks.regions[0], [b.index_type()], lambda _: None, "scf.yield")
    first, end = body.arguments[0], terminator(body)
    with before(end):
        last = b.minimum(b.add(first, length), stop)
    members = [_Member(kernel, module, number) for number, module in enumerate(modules)]
    for member in members:
        with before(end):
            member.fill_block(first, last)
    previous: list[Control] = []
    for member in members:
        operations = member.move_before(end, {"slice.start": first, "slice.stop": last})
        previous = merge_loops(previous, operations, member.plan.shared)
    for member in members:
        if not member.plan.kept:
            member.keep_one_block(first)
    for module in modules:
        module.erase()


class _Member:
    """A member's own kernel, and how it comes into the `fused` one."""

    def __init__(self, fused: Kernel, module: b.Operation, number: int) -> None:
        self.fused, self.own, self.number = fused, Kernel(module), number
        self.plan = MemberAttribute(**b.annotation(module, "member"))
        self.slots = {x.attributes["slot"].value: x for x in children(self.own.entry, SLOT)}
        written = self.slots["result.tiles" if "result.tiles" in self.slots else RESULT]
        self.result = fused.slot(f"result{number}.values", written.result.type)

    def _row(self) -> b.Value:
        """How many entries the result has for each coordinate of the outermost loop."""
        extents = (self.fused.extent(self.plan.loops[x]) for x in self.own.result.loops[1:])
        return reduce(b.multiply, extents, b.index(1))

    def _fill(self) -> b.Value:
        number = self.own.result.fill
        number += self.plan.first_constant if number >= 0 else 0
        return self.fused.constant(number, self.result.type.element_type)

    def fill_block(self, first: b.Value, last: b.Value) -> None:
        """Start the block's rows of the result as the fill, unless the loops write them whole."""
        result = self.own.result
        levels = len(result.loops) - ("result.tiles" in self.slots)
        if 0 in result.loops and self.plan.written < max(levels, 1):
            fill, row = self._fill(), self._row()
            start, stop = b.multiply(first, row), b.multiply(last, row)
            b.loop(start, stop, lambda at: b.store(fill, self.result, at))

    def move_before(self, end: b.Operation, block: dict[str, b.Value]) -> list[b.Operation]:
        """Move the member's code into the fused kernel, and give its operations."""
        if not self.own.result.loops:
            self._carry_total()
        self._move_functions()
        for slot in children(self.own.entry, SLOT):
            name, type = slot.attributes["slot"].value, slot.result.type
            if not uses(slot.result):
                slot.erase()
            elif name in block:
                replace(slot, block[name])
            else:
                replace(slot, self.fused.slot(self._renamed(name), type))
        for cell in children(self.own.entry, "memref.alloca"):
            cell.move_before(self.fused.entry.operations[0])
        operations = children(self.own.entry)[:-1]
        for operation in operations:
            operation.move_before(end)
        return operations

    def _carry_total(self) -> None:
        """Have a scalar take in the earlier blocks' total, which the member would overwrite."""
        own, element = self.own, self.result.type.element_type
        cell = self.result
        with before(children(own.entry)[0]):
            zero = b.index(0)
            so_far = b.load(cell, zero)
            b.store(self._fill(), cell, zero)
        with own.at_end():
            b.store(b.call(COMBINE, [so_far, b.load(cell, zero)], [element])[0], cell, zero)

    def _renamed(self, slot: str) -> str:
        if slot.startswith("result."):
            return f"result{self.number}.values"
        if not (found := _NUMBERED.fullmatch(slot)):
            return slot
        kind, number, part = found[1], int(found[2]), found[3]
        if kind == "constant":
            return f"constant{self.plan.first_constant + number}"
        if kind == "extent":
            return f"extent{self.plan.loops[number]}"
        source = self.plan.operands[number]
        return f"operand{source}{part}" if source >= 0 else f"result{-1 - source}{part}"

    def _move_functions(self) -> None:
        """Move the functions that the member calls, under new names. Searches are shared."""
        functions = {x.attributes["sym_name"].value: x for x in children(self.own.top)}
        del functions[KERNEL]
        names = {x: x if x.startswith("lower_bound") else f"{x}.{self.number}" for x in functions}
        for call in nested(self.own.module, "func.call"):
            callee = call.attributes["callee"].value
            call.attributes["callee"] = ir.FlatSymbolRefAttr.get(names[callee])
        for name, function in functions.items():
            if self.fused.find_function(names[name]) is None:
                function.attributes["sym_name"] = b.attribute(names[name])
                function.move_before(self.fused.function)

    def keep_one_block(self, first: b.Value) -> None:
        """Have each block use the start of the result's buffer."""
        with ir.InsertionPoint.at_block_begin(first.owner):
            offset = b.multiply(first, self._row())
        for user, at in uses(self.result):
            with before(user):
                user.operands[at + 1] = b.subtract(user.operands[at + 1], offset)
