"""The ways to find a coordinate in a level without iterating it, for `lower_lookups`."""

from __future__ import annotations

from typing import NamedTuple

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel
from galley_passes.support.search import holds, lower_bound

PARENT_MULTIPLIER = 0x9E3779B97F4A7C15
HASH_MULTIPLIER = 0xD6E8FEB86659FD93


class Lookup(NamedTuple):
    """The outcome of a probe. `position` is valid only if `found`, where None means always."""

    position: b.Value
    found: b.Value | None

    def fiber_positions(self) -> tuple[b.Value, b.Value]:
        """Where, among the next level's positions, the start and stop of this fiber are."""
        first, second = self.position, b.add(self.position, 1)
        if self.found is None:
            return first, second
        return b.select(self.found, first, 0), b.select(self.found, second, 0)


class ProbedLevel(NamedTuple):
    """A level of one of the kernel's operands, with a probe named after each protocol but `test`.

    A probe takes the outcome of the lookup in the level above, and the coordinate.
    """

    kernel: Kernel
    operand: int
    level: int

    @property
    def name(self) -> str:
        return f"operand{self.operand}.level{self.level}"

    @property
    def coordinates(self) -> b.Value:
        return self.kernel.coordinates(self.operand, self.level)

    def fiber(self, parent: Lookup) -> tuple[b.Value, b.Value]:
        """Where the parent's children start and stop. A missing parent has none."""
        positions = self.kernel.positions(self.operand, self.level)
        start, stop = (b.load_index(positions, at) for at in parent.fiber_positions())
        return start, stop

    @property
    def scattered(self) -> b.Value:
        """A workspace with each coordinate's position plus one, or a flag if that is enough."""
        operand = self.kernel.operands[self.operand]
        flags = operand.ones and self.level == len(operand.loops) - 1
        element = b.integer(8) if flags else self.kernel.index_element(self.operand)
        return self.kernel.buffer(f"{self.name}.scatter{element.width}", element)

    def locate(self, parent: Lookup, coordinate: b.Value) -> Lookup:
        extent = self.kernel.extent(self.kernel.operands[self.operand].loops[self.level])
        return Lookup(b.add(b.multiply(parent.position, extent), coordinate), parent.found)

    def search(self, parent: Lookup, coordinate: b.Value) -> Lookup:
        start, stop = self.fiber(parent)
        position = lower_bound(self.kernel, self.coordinates, start, stop, coordinate)
        return Lookup(position, holds(self.coordinates, position, stop, coordinate))

    def scatter(self, parent: Lookup, coordinate: b.Value) -> Lookup:
        entry = b.load(self.scattered, coordinate)
        return Lookup(b.subtract(b.to_index(entry), 1), b.compare("ne", entry, 0))

    def spread(self, fiber: tuple[b.Value, b.Value], *, clear: bool) -> None:
        """Spread a fiber over the level's workspace, or wipe it from there again."""
        workspace = self.scattered
        flags = workspace.type.element_type.width == 8

        def mark(position: b.Value) -> None:
            entry = b.index(int(not clear)) if clear or flags else b.add(position, 1)
            b.store_index(entry, workspace, b.load_index(self.coordinates, position))

        b.loop(*fiber, mark)

    def bytemap(self, parent: Lookup, coordinate: b.Value) -> Lookup:
        """Probe a table that alternates 64 presence bits with the number of entries before them."""
        table = self.kernel.buffer(f"{self.name}.bytemap", b.integer(64))
        slot = self.locate(parent, coordinate).position
        if parent.found is not None:
            slot = b.select(parent.found, slot, 0)
        word = b.shift_left(b.shift_right(slot, 6), 1)
        bits = b.load(table, word)
        bit = b.shift_left(b.constant(1, bits.type), b.convert(b.bit_and(slot, 63), bits.type))
        found = b.compare("ne", b.bit_and(bits, bit), 0)
        earlier = b.op("math.ctpop", b.bit_and(bits, b.subtract(bit, 1)))
        position = b.to_index(b.add(b.load(table, b.add(word, 1)), earlier))
        return Lookup(position, found if parent.found is None else b.bit_and(found, parent.found))

    def hash(self, parent: Lookup, coordinate: b.Value) -> Lookup:
        """Probe a hash table of positions linearly upward, until the coordinate or a -1."""
        kernel, name = self.kernel, self.name
        table = kernel.buffer(f"{name}.hash", kernel.index_element(self.operand))
        home = b.shift_right(mix(parent.position, coordinate), kernel.size(f"{name}.shift"))
        start, stop = self.fiber(parent)

        def is_another(slot: b.Value) -> b.Value:
            position = b.to_signed_index(b.load(table, slot))
            inside = b.select(b.compare("sge", position, start), position, stop)
            is_wanted = holds(self.coordinates, inside, stop, coordinate)
            return b.bit_and(b.compare("sge", position, 0), b.bit_xor(is_wanted, 1))

        (slot,) = b.loop_while(is_another, lambda slot: [b.add(slot, 1)], [home])
        position = b.to_signed_index(b.load(table, slot))
        return Lookup(position, b.compare("sge", position, 0))


def mix(seed: b.Value, coordinate: b.Value) -> b.Value:
    """A hash whose high bits are the well-mixed ones."""
    return b.multiply(b.add(b.multiply(seed, PARENT_MULTIPLIER), coordinate), HASH_MULTIPLIER)
