"""Replace the loads and stores of the result's dense stand-in with writes to the real result.

Levels that follow the outermost loops are appended in order. The levels after them are written
out of order, which upstream cannot do: their entries gather in a bytemap or a hash table, and
are appended when the ordered loops move on (paper §5.2).
"""

from __future__ import annotations

from galley_passes import builder as b
from galley_passes.bind_buffers import RESULT
from galley_passes.description import annotation
from galley_passes.entry_list import EntryList
from galley_passes.kernel import COMBINE, Kernel, before, replace
from galley_passes.scopes import scopes, scopes_around
from galley_passes.values import differs
from galley_passes.workspaces import BytemapWorkspace, HashWorkspace


def write_result(kernel: Kernel) -> None:
    users = kernel.users(RESULT)
    loads = [op for op in users if op.name == "memref.load"]
    stores = [op for op in users if op.name == "memref.store"]
    result = kernel.result
    once = set(result.loops) == set(range(len(result.loops)))
    if result.is_dense and not once and annotation(kernel.function, "sums", False):
        return

    # From here on a store gives a part of an entry, which starts from the identity. That also
    # mends `sparse_tensor.reduce`, which overwrites an entry where it should combine with it.
    for load in loads:
        with before(load):
            identity = kernel.constant(result.fill, load.result.type)
        replace(load, identity)
    if not result.is_dense:
        _write_sparse(kernel, stores)
    elif not once:
        for store in stores:
            value, *place = store.operands
            with before(store):
                total = b.op("memref.load", *place, result=value.type)
                store.operands[0] = b.call(COMBINE, [total, value], [value.type])[0]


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

    workspace = (HashWorkspace if "hash" in result.levels else BytemapWorkspace)(kernel, entries)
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
    for scope in scopes(kernel, result.ordered - 1):
        with scope.at_end():
            workspace.drain([outer.coordinate for outer in scopes_around(scope.marker)])
    entries.finish()
