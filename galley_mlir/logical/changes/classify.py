"""Chooses how each total is kept up, and which conditions are stored as lists.

Much follows from what a formula comes to *at rest*: where no tensor changes in this pass, no listed
condition holds, and no direct total has a term. `any[i](new[i] != d[i])` has no term there, and
`where(new[i] & ~seen[i], t, level[i])` is `level[i]`, whatever `t` is.
"""

from __future__ import annotations

from dataclasses import replace

from galley_mlir.ir.algebra import identity
from galley_mlir.ir.expr import Access, Expr, Literal, Map, accesses, ordered_indices
from galley_mlir.ir.input import Query
from galley_mlir.ir.operators import ADD, AND, BOOL, OR, WHERE
from galley_mlir.logical.analysis.terms import is_map, names_read
from galley_mlir.logical.changes.flow import Flow, NotOnChanges, Total, Update, Upkeep, naming
from galley_mlir.logical.changes.formulas import assuming, negated, neutral, tensors_read
from galley_mlir.logical.changes.terms import is_exact_sum, sparse_parts


def classify(flow: Flow) -> None:
    for name in flow.updates:
        _list_condition(flow, flow.updates[name])
    absorbed = [total for update in flow.updates.values() for total in update.absorbs]
    for total in (*absorbed, *flow.totals.values()):
        if identity(total.op, total.term.dtype) is None or total.term.dtype.kind == "c":
            raise NotOnChanges(f"nothing tells how a total by {total.op.name} changes")
        if len(total.reduced) > 1 and not any(
            x.free >= {*total.reduced} for x in accesses(total.term)
        ):
            raise NotOnChanges("a total runs over a chain of tensors")
    for name, total in flow.totals.items():
        flow.totals[name] = replace(total, upkeep=_upkeep(total, flow))
    for update in flow.updates.values():
        if _is_frontier(update, flow):
            raise NotOnChanges(f"each pass replaces all the entries of {update.label}")
    if not any(x.indices and flow.changing(x.term) for x in (*absorbed, *flow.totals.values())):
        raise NotOnChanges("no entry depends on other entries, so a pass costs little as it is")


def events(
    formula: Expr, rest: Expr, flow: Flow, *, is_finite: bool = False
) -> list[Access] | None:
    """The fewest reads whose being at rest makes a formula `rest`. None if even all do not."""
    values: dict[Expr, Expr] = {}
    for read in tensors_read(formula):
        update, total = flow.update_of(read.name), flow.totals.get(read.name)
        if update and read.name == update.new.name:
            values[read] = replace(read, name=update.old.name)
        elif read.name in flow.lists or (total and total.upkeep is Upkeep.DIRECT):
            values[read] = neutral(total.op if total else OR, read.dtype)
    if assuming(formula, values, unstored=is_finite) != rest:
        return None
    for part in list(values):
        fewer = {x: value for x, value in values.items() if x != part}
        if assuming(formula, fewer, unstored=is_finite) == rest:
            values = fewer
    return [read for read in values if isinstance(read, Access)]


def assignment(update: Update) -> tuple[Expr, Expr] | None:
    """The condition and the value, of an update that is `where(condition, value, old)`."""
    if update.absorbs or not is_map(update.formula, WHERE):
        return None
    condition, first, second = update.formula.args
    if second == update.old:
        return condition, first
    return (negated(condition), second) if first == update.old else None


def _list_condition(flow: Flow, update: Update) -> None:
    """List where an assignment happens, so that a new value of a scalar in it costs nothing."""
    found = assignment(update)
    if not update.indices or not found or events(update.formula, update.old, flow) is not None:
        return
    condition, value = found
    reads = [read for read in flow.changing(condition) if read.indices]
    # A test of one tensor is often true of most entries, like `alive[i]`.
    if len(reads) < (1 if reads_counter(value, flow) else 2):
        return
    listed = Query(f"{update.old.name}$set", ordered_indices(condition), condition)
    read = Access(listed.name, listed.indices, BOOL)
    if len(reads) > 1:
        flow.change_formulas(naming(condition, read))
    formula = Map(WHERE, (read, value, update.old), update.old.dtype)
    flow.updates[update.old.name] = replace(update, formula=formula)
    flow.lists[listed.name] = listed


def reads_counter(formula: Expr, flow: Flow) -> bool:
    """Whether it reads a scalar that follows from itself alone, and so changes in every pass."""
    scalars = (x for x in flow.changing(formula) if not x.indices and x.name in flow.updates)
    return any(flow.changing(flow.updates[x.name].formula) == [x] for x in scalars)


def _is_frontier(update: Update, flow: Flow) -> bool:
    """Whether a tensor is made anew of totals of itself, and is zero wherever they have no term.

    Its entries are then no more than its changes, and the written body already follows them.
    """
    reads = tensors_read(update.formula)
    totals = {x: flow.totals[x.name] for x in reads if x.name in flow.totals}
    feeds = any(update.old.name in names_read(total.term) for total in totals.values())
    if update.absorbs or update.old in reads or not feeds:
        return False
    empty: dict[Expr, Expr] = {x: neutral(total.op, x.dtype) for x, total in totals.items()}
    return assuming(update.formula, empty) == Literal(update.old.dtype.type(0))


def _upkeep(total: Total, flow: Flow) -> Upkeep:
    op, dtype = total.op, total.term.dtype
    is_sum = op == ADD and is_exact_sum(total, flow)
    rest = neutral(op, dtype)
    if (is_sum or op.idempotent) and (found := events(total.term, rest, flow, is_finite=is_sum)):
        groups = (sparse_parts(total.term, read.free, flow.patterns) for read in found)
        if all(assuming(total.term, x, unstored=True) == rest for parts in groups for x in parts):
            return Upkeep.DIRECT
    if is_sum or (op in (OR, AND) and dtype == BOOL):
        return Upkeep.SUMMED
    if not total.indices and len(total.reduced) == 1:
        return Upkeep.WHOLE
    if op.idempotent:
        return Upkeep.CHECKED
    if not flow.changing(total.term):
        return Upkeep.SUMMED
    raise NotOnChanges(
        "a sum of floats would round differently if it were kept up"
        if op == ADD
        else f"a change cannot be taken out of a total by {op.name}"
    )
