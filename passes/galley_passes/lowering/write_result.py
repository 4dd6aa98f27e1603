"""Replace the loads and stores of the result's dense stand-in with writes to the real result.

Levels that follow the outermost loops are appended in order. The levels after them are written
out of order, which upstream cannot do: their entries gather in a bytemap or a hash table, and
are appended when the ordered loops move on (paper §5.2). Dense levels below the last sparse one
form a block for each of its entries, which is written in place.
"""

from __future__ import annotations

from functools import partial

from galley_passes.lowering.bind_buffers import RESULT
from galley_passes.lowering.entry_list import EntryList
from galley_passes.lowering.workspaces import HashWorkspace, workspace_for
from galley_passes.support import builder as b
from galley_passes.support.description import annotation
from galley_passes.support.kernel import COMBINE, Kernel, before, replace
from galley_passes.support.scopes import Scope, scopes, scopes_around
from galley_passes.support.values import differs


def write_result(kernel: Kernel) -> None:
    users = kernel.users(RESULT)
    loads = [op for op in users if op.name == "memref.load"]
    stores = [op for op in users if op.name == "memref.store"]
    result = kernel.result
    is_listed = result.listed == len(result.loops) > 0
    once = set(result.loops) == set(range(len(result.loops)))
    if is_listed or once or not annotation(kernel.function, "sums", False):
        # From here on a store gives a part of an entry, which starts from the identity. That also
        # mends `sparse_tensor.reduce`, which overwrites an entry where it should combine with it.
        for load in loads:
            with before(load):
                identity = kernel.constant(result.fill, load.result.type)
            replace(load, identity)
        for store in stores if not (is_listed or once) else ():
            value, *place = store.operands
            with before(store):
                total = b.op("memref.load", *place, result=value.type)
                store.operands[0] = b.call(COMBINE, [total, value], [value.type])[0]
    if is_listed:
        _write_sparse(kernel, stores)
    elif not result.is_dense:
        _write_blocks(kernel, stores[0].operands[0].type)


def _write_blocks(kernel: Kernel, element: b.Type) -> None:
    """The stand-in becomes the list of blocks, and the next free one takes the dense levels."""
    result, entries = kernel.result, EntryList(kernel, element)
    entries.record_positions()
    is_touched = kernel.variable(0)
    blocks = {}
    for scope in scopes(kernel, result.loops[result.listed - 1]):
        with scope.at_start():
            blocks[scope.marker] = entries.next_block()
            is_touched.set(b.index(0))
        with scope.at_end():
            keep = partial(entries.list_coordinates, _coordinates(kernel, scope, result.listed))
            b.branch(b.compare("ne", is_touched.get(), 0), keep)
    for loop in {x.loop_operation: None for x in scopes(kernel, result.loops[result.listed])}:
        with before(loop):
            is_touched.set(b.index(1))
    with kernel.at_start():
        zero = b.index(0)
    for user in kernel.users(RESULT):
        first = 1 + (user.name == "memref.store")
        block = blocks[scopes_around(user)[result.loops[result.listed - 1]].marker]
        for level in range(result.listed):
            user.operands[first + level] = block if level == result.listed - 1 else zero
    entries.finish()


def _coordinates(kernel: Kernel, scope: Scope, levels: int) -> list[b.Value]:
    around = scopes_around(scope.marker)
    return [around[loop].coordinate for loop in kernel.result.loops[:levels]]


def _write_sparse(kernel: Kernel, stores: list[b.Operation]) -> None:
    result = kernel.result
    entries = EntryList(kernel, stores[0].operands[0].type)
    entries.record_positions()
    if result.ordered == len(result.loops):
        for store in stores:
            value, _, *coordinates = store.operands
            with before(store):
                entries.append(coordinates, value)
            store.erase()
        entries.finish()
        return

    workspace = workspace_for(kernel, entries)
    last_output_loop = max(result.loops)
    for store in stores:
        value, _, *coordinates = store.operands

        def add(value: b.Value = value, at: list[b.Value] = coordinates[result.ordered :]) -> None:
            workspace.add(at, value)

        with before(store):
            if last_output_loop < kernel.depth - 1 or isinstance(workspace, HashWorkspace):
                b.branch(differs(value, entries.fill()), add)
            else:
                add()
        store.erase()
    if result.ordered == 0:
        with kernel.at_end():
            workspace.drain([])
    else:
        for scope in scopes(kernel, result.loops[result.ordered - 1]):
            with scope.at_end():
                workspace.drain(_coordinates(kernel, scope, result.ordered))
    entries.finish()
