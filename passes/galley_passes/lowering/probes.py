"""The ways to find a coordinate in a level without iterating it, for `lower_lookups`.

A probe takes the level, the outcome of the lookup in the level above, and the coordinate.
"""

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


class ProbedLevel(NamedTuple):
    """A level of one of the kernel's operands."""

    kernel: Kernel
    operand: int
    level: int

    @property
    def name(self) -> str:
        return f"operand{self.operand}.level{self.level}"

    @property
    def extent(self) -> b.Value:
        return self.kernel.extent(self.kernel.operands[self.operand].loops[self.level])

    @property
    def coordinates(self) -> b.Value:
        return self.kernel.coordinates(self.operand, self.level)

    def fiber(self, parent: Lookup) -> tuple[b.Value, b.Value]:
        """Where the parent's children start and stop. A missing parent has none."""
        positions = self.kernel.positions(self.operand, self.level)
        start, stop = (b.load_index(positions, at) for at in fiber_positions(parent))
        return start, stop

    @property
    def scattered(self) -> b.Value:
        """A workspace with each coordinate's position plus one, or a flag if that is enough."""
        operand = self.kernel.operands[self.operand]
        flags = operand.ones and self.level == len(operand.loops) - 1
        element = b.integer(8) if flags else self.kernel.index_element(self.operand)
        return self.kernel.buffer(f"{self.name}.scatter{element.width}", element)


def fiber_positions(parent: Lookup) -> tuple[b.Value, b.Value]:
    """Where, among a level's positions, the start and stop of the parent's fiber are."""
    first, second = parent.position, b.add(parent.position, 1)
    if parent.found is None:
        return first, second
    return b.select(parent.found, first, 0), b.select(parent.found, second, 0)


def locate(level: ProbedLevel, parent: Lookup, coordinate: b.Value) -> Lookup:
    return Lookup(b.add(b.multiply(parent.position, level.extent), coordinate), parent.found)


def search(level: ProbedLevel, parent: Lookup, coordinate: b.Value) -> Lookup:
    start, stop = level.fiber(parent)
    position = lower_bound(level.kernel, level.coordinates, start, stop, coordinate)
    return Lookup(position, holds(level.coordinates, position, stop, coordinate))


def read_scattered(level: ProbedLevel, parent: Lookup, coordinate: b.Value) -> Lookup:
    entry = b.load(level.scattered, coordinate)
    return Lookup(b.subtract(b.to_index(entry), 1), b.compare("ne", entry, 0))


def scatter(level: ProbedLevel, fiber: tuple[b.Value, b.Value], *, clear: bool) -> None:
    """Spread a fiber over the level's workspace, or wipe it from there again."""
    workspace = level.scattered
    flags = workspace.type.element_type.width == 8

    def mark(position: b.Value) -> None:
        entry = b.index(int(not clear)) if clear or flags else b.add(position, 1)
        b.store_index(entry, workspace, b.load_index(level.coordinates, position))

    b.loop(*fiber, mark)


def read_bytemap(level: ProbedLevel, parent: Lookup, coordinate: b.Value) -> Lookup:
    """Probe a table that alternates 64 presence bits with the number of entries before them."""
    table = level.kernel.buffer(f"{level.name}.bytemap", b.integer(64))
    slot = locate(level, parent, coordinate).position
    if parent.found is not None:
        slot = b.select(parent.found, slot, 0)
    word = b.shift_left(b.shift_right(slot, 6), 1)
    bits = b.load(table, word)
    bit = b.shift_left(b.constant(1, bits.type), b.convert(b.bit_and(slot, 63), bits.type))
    found = b.compare("ne", b.bit_and(bits, bit), 0)
    earlier = b.op("math.ctpop", b.bit_and(bits, b.subtract(bit, 1)))
    position = b.to_index(b.add(b.load(table, b.add(word, 1)), earlier))
    return Lookup(position, found if parent.found is None else b.bit_and(found, parent.found))


def mix(seed: b.Value, coordinate: b.Value) -> b.Value:
    """A hash whose high bits are the well-mixed ones."""
    return b.multiply(b.add(b.multiply(seed, PARENT_MULTIPLIER), coordinate), HASH_MULTIPLIER)


def read_hash(level: ProbedLevel, parent: Lookup, coordinate: b.Value) -> Lookup:
    """Probe a hash table of positions linearly upward, until the coordinate or a -1."""
    kernel = level.kernel
    table = kernel.buffer(f"{level.name}.hash", kernel.index_element(level.operand))
    home = b.shift_right(mix(parent.position, coordinate), kernel.size(f"{level.name}.shift"))
    start, stop = level.fiber(parent)

    def is_another(slot: b.Value) -> b.Value:
        position = b.to_signed_index(b.load(table, slot))
        inside = b.select(b.compare("sge", position, start), position, stop)
        is_wanted = holds(level.coordinates, inside, stop, coordinate)
        return b.bit_and(b.compare("sge", position, 0), b.bit_xor(is_wanted, 1))

    (slot,) = b.loop_while(is_another, lambda slot: [b.add(slot, 1)], [home])
    position = b.to_signed_index(b.load(table, slot))
    return Lookup(position, b.compare("sge", position, 0))


PROBES = {
    "locate": locate,
    "test": locate,
    "search": search,
    "scatter": read_scattered,
    "bytemap": read_bytemap,
    "hash": read_hash,
}
