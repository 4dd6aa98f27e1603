"""The lookup protocol (paper §5.3): put a real probe behind each read of a dense stand-in.

In `sum[k](B[j,k] * C[i,k])` upstream merges the two rows. Here the loop follows `B` alone and
probes `C`, which costs nothing in proportion to `C`'s row. A miss in an operand that the whole
expression requires skips the loops inside; any other miss reads as the operand's fill. An
operand that shares another's levels needs no probe, and is read at that one's position.

    before: for k in B[j]: total += B[j,k] * stand_in[i * extent(k) + k]
    after:  for k in B[j]: p, found = probe(C[i], k); if found: total += B[j,k] * C.values[p]
"""

from __future__ import annotations

from galley_passes.lowering.probes import Lookup, ProbedLevel
from galley_passes.support import builder as b
from galley_passes.support.editing import before, children, replace, terminator
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import Scope, enclosing_loop, scopes, scopes_around

FIBER = "galley.fiber"
"""An operation that hands a probed fiber to `search_from_short_side`."""
_CHEAPEST_FIRST = ("test", "scatter", "bytemap", "hash", "search")
_SPARSE_LOOKUPS = set(_CHEAPEST_FIRST) - {"test"} | {"shared"}


def lower_lookups(kernel: Kernel) -> None:
    lookups = _Lookups(kernel)
    hidden = [n for n, x in enumerate(kernel.operands) if set(x.protocols) & _SPARSE_LOOKUPS]
    reads = {n: kernel.users(f"operand{n}.values") for n in hidden}
    fibers = {
        (n, level): kernel.fiber_loads(n, level)
        for n in hidden
        for level, protocol in enumerate(kernel.operands[n].protocols)
        if protocol == "iterate" and level > 0
    }
    for scope in scopes(kernel):
        lookups.skip_misses(scope)
    for (number, level), pairs in fibers.items():
        for pair in pairs:
            parent = lookups.place(number, level - 1, scopes_around(pair[0]))
            with before(pair[0]):
                pair[0].operands[1], pair[1].operands[1] = parent.fiber_positions()
    for number, loads in reads.items():
        for load in loads:
            lookups.read(number, load)
    lookups.pass_on_short_sides()
    for cursor in lookups.cursors.values():
        cursor.erase()


def _guard(first: b.Operation, condition: b.Value) -> None:
    """Run the block from `first` on only under `condition`. Else the total passes on unchanged."""
    rest = children(first.block)
    *rest, end = rest[rest.index(first) :]
    passed_on = list(end.operands)
    carried = enclosing_loop(end).regions[-1].blocks[0].arguments if passed_on else []
    totals = [value for value in carried if value.type != b.index_type()]
    with before(end):
        branch = b.create("scf.if", [condition], [x.type for x in passed_on], regions=2)
    (last,) = b.fill_region(branch.regions[0], [], lambda: passed_on, "scf.yield")
    b.fill_region(branch.regions[1], [], lambda: totals, "scf.yield")
    for op in rest:
        op.move_before(last)
    for position, result in enumerate(branch.results):
        end.operands[position] = result


class _Lookups:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.places: dict[tuple[b.Operation, int], Lookup] = {}
        # The operation before which a scope's next probe goes: inside all its guards so far.
        self.cursors: dict[b.Operation | None, b.Operation] = {}

    def _cursor(self, scope: Scope | None) -> b.Operation:
        key = scope.marker if scope else None
        if key not in self.cursors:
            outermost = None if scope else next(scopes(self.kernel, 0)).loop_operation
            with scope.at_start() if scope else before(outermost):
                self.cursors[key] = b.create("galley.cursor").operation
        return self.cursors[key]

    def skip_misses(self, scope: Scope) -> None:
        """Guard the scope's body with a probe of each required operand, the cheapest first."""
        checks = [
            (_CHEAPEST_FIRST.index(protocol), number, level)
            for number, operand in enumerate(self.kernel.operands)
            for level, protocol in enumerate(operand.protocols)
            if operand.required
            and protocol in _CHEAPEST_FIRST
            and operand.resolving_loop(level) == scope.loop
        ]
        around = scopes_around(scope.marker) if checks else []
        for _, number, level in sorted(checks):
            operand = self.kernel.operands[number]
            place = self.place(number, level, around)
            cursor = self._cursor(scope)
            with before(cursor):
                present = place.found
                if operand.protocols[level] == "test" and level + 1 < len(operand.levels):
                    below = ProbedLevel(self.kernel, number, level + 1)
                    present = b.compare("slt", *below.fiber(place))
                elif operand.protocols[level] == "test":
                    value = b.load(self.kernel.values(number), place.position)
                    present = b.is_not_fill(value, self.kernel.constant(operand.fill, value.type))
            _guard(cursor, present)
            self.places[scope.marker, number] = Lookup(place.position, None)

    def place(self, number: int, level: int, around: list[Scope]) -> Lookup:
        """The position in a level at these scopes' coordinates, probed once for each scope."""
        if level < 0:
            with self.kernel.at_start():
                return Lookup(b.index(0), None)
        operand = self.kernel.operands[number]
        scope = around[operand.resolving_loop(level)]
        protocol = operand.protocols[level]
        if protocol == "shared":
            return self.place(operand.leader, level, around)
        if protocol == "iterate":
            return Lookup(scope.positions[number], None)
        remembered = protocol not in ("locate", "test")
        if remembered and (scope.marker, number) in self.places:
            return self.places[scope.marker, number]
        parent = self.place(number, level - 1, around)
        probed = ProbedLevel(self.kernel, number, level)
        if protocol == "scatter":
            self._scatter(probed, parent, around[operand.loops[level - 1]] if level else None)
        probe = getattr(probed, protocol) if remembered else probed.locate
        with before(self._cursor(scope)):
            place = probe(parent, around[operand.loops[level]].coordinate)
        if remembered:
            self.places[scope.marker, number] = place
        return place

    def _scatter(self, level: ProbedLevel, parent: Lookup, scope: Scope | None) -> None:
        """Scatter the fiber where its parent becomes known, and wipe it as that scope ends."""
        cursor = self._cursor(scope)
        if (cursor, level.operand) in self.places:
            return
        self.places[cursor, level.operand] = parent
        with before(cursor):
            fiber = level.fiber(parent)
            level.spread(fiber, clear=False)
        with before(terminator(cursor.block)):
            level.spread(fiber, clear=True)

    def read(self, number: int, load: b.Operation) -> None:
        operand = self.kernel.operands[number]
        position, found = self.place(number, len(operand.loops) - 1, scopes_around(load))
        load.operands[1], type = position, load.result.type
        if found is not None:
            with before(load):
                fill = self.kernel.constant(operand.fill, type)
                read = b.branch(found, lambda: [b.load(*load.operands)], lambda: [fill], [type])
            replace(load, *read)

    def pass_on_short_sides(self) -> None:
        """Put the probed fiber in a `FIBER` operation, just before the loop that probes it."""
        for side in self.kernel.short_sides:
            level = self.kernel.operands[side.operand].loops.index(side.loop)
            for scope in scopes(self.kernel, side.loop):
                parent = self.place(side.operand, level - 1, scopes_around(scope.marker))
                with before(scope.loop_operation):
                    probed = ProbedLevel(self.kernel, side.operand, level)
                    b.create(FIBER, [probed.coordinates, *probed.fiber(parent)])
