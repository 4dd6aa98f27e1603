"""Make one loop of two members' loops that visit the same places. A part of `fuse_members`.

The places are then found and read once, and the end of a short row is mispredicted once. The plan
says how deep the members may share loops. Within that depth, loops with the same bounds become
one, and so do branches on the same condition. Any others stay apart.

    before: for i: (for p in A[i]: s += A[p]); S[i] = s       for i: (for p in A[i]: m = ...)
    after:  for i: (for p in A[i]: s += A[p]; m = max(m, A[p])); S[i] = s; M[i] = m
"""

from __future__ import annotations

from typing import NamedTuple

from galley_passes.support import builder as b
from galley_passes.support.editing import before, children, producer, set_terminator, terminator
from galley_passes.support.kernel import SLOT, slot_name

_ADVICE = "loop_annotation"
_CONTROLS = {"scf.for": 3, "scf.if": 1}
"""How many of its first operands decide where each of these goes."""


class Control(NamedTuple):
    """A member's loop or branch, and the member's own in its body or its first case."""

    operation: b.Operation
    inner: list[Control]


def merge_loops(hosts: list[Control], operations: list[b.Operation], depth: int) -> list[Control]:
    """Merge a member's operations into the last member's `hosts`, and give its own in turn."""
    controls: list[Control] = []
    prologue: list[b.Operation] = []
    for operation in operations:
        if not len(operation.regions):
            prologue.append(operation)
            continue
        inside = children(operation.regions[0].blocks[0])[:-1]
        if depth and hosts and _go_alike(hosts[0].operation, operation):
            (host, inner), *hosts = hosts
            for earlier in prologue:
                earlier.move_before(host)
            operation = _join(host, operation)
        else:
            hosts = inner = []
        rest = depth - (operation.name == "scf.for")
        controls.append(Control(operation, merge_loops(inner, inside, max(rest, 0))))
        prologue = []
    return controls


def _go_alike(host: b.Operation, guest: b.Operation) -> bool:
    if host.name != guest.name or host.name not in _CONTROLS:
        return False
    if not all(len(region.blocks) for region in (*host.regions, *guest.regions)):
        return False
    return all(_is_same(host.operands[k], guest.operands[k]) for k in range(_CONTROLS[host.name]))


def _is_same(first: b.Value, second: b.Value) -> bool:
    """Whether two values are computed alike, from operands that no member writes."""
    if first == second:
        return True
    one, other = producer(first), producer(second)
    if one is None or other is None or one.name != other.name or len(one.regions):
        return False
    if one.name == "memref.load" and not slot_name(one.operands[0]).startswith("operand"):
        return False
    attributes = [{name: x.attributes[name] for name in x.attributes} for x in (one, other)]
    is_alike = one.name != SLOT and attributes[0] == attributes[1] and first.type == second.type
    return is_alike and all(map(_is_same, one.operands, other.operands))


def _join(host: b.Operation, guest: b.Operation) -> b.Operation:
    """One operation in the host's place, which runs both bodies and gives the results of both."""
    operands = [*host.operands, *list(guest.operands)[_CONTROLS[host.name] :]]
    results = [*host.results, *guest.results]
    with before(host):
        types = [x.type for x in results]
        joined = b.create(host.name, operands, types, len(host.regions)).operation
    if _ADVICE in host.attributes:
        # LLVM's advice for an innermost loop must not go to one that has loops inside.
        is_outer = bool(children(guest.regions[0].blocks[0], "scf.for"))
        joined.attributes[_ADVICE] = (guest if is_outer else host).attributes[_ADVICE]
    for region, own, added in zip(joined.regions, host.regions, guest.regions, strict=True):
        own.blocks[0].append_to(region)
        _append(region.blocks[0], added.blocks[0])
    for old, new in zip(results, joined.results, strict=True):
        old.replace_all_uses_with(new)
    guest.erase()
    host.erase()
    return joined


def _append(body: b.Block, added: b.Block) -> None:
    """Move a block's code to the end of another, which also carries and yields what it did."""
    end, (*moved, added_end) = terminator(body), children(added)
    for number, argument in enumerate(added.arguments):
        own = body.add_argument(argument.type, end.location) if number else body.arguments[0]
        argument.replace_all_uses_with(own)
    for operation in moved:
        operation.move_before(end)
    set_terminator(body, [*end.operands, *added_end.operands])
