"""The cost model (paper §4.2): a query pays for its iterations and for its result's entries.

Costs are in nanoseconds on one core. Loops and formats are not chosen yet, so a figure here covers
what `physical.costs` prices in parts, and the two differ. `scripts/measure-costs` times some. Judge
a change to any by `scripts/bench matrix_programs joins subgraphs`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from galley_mlir import target
from galley_mlir.ir.double_double import MULTIPLY_PAIRS
from galley_mlir.ir.expr import Index
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import (
    DIVIDE,
    EQUAL,
    FLOOR_DIVIDE,
    NOT_EQUAL,
    OPERATORS,
    POWER,
    REMAINDER,
)
from galley_mlir.ir.queries.redo import CANCELLED
from galley_mlir.logical.analysis.marks import SEAL

QUERY = 10_000.0  # starting a kernel and wrapping its result
QUERY_IN_A_LOOP = 2_000.0  # in place of that, where compiled code repeats the pass

# A point of a query's loops costs the sum of these.
_POINT = 0.3  # without reads, which the physical `ITERATION` includes
_POINT_PER_LOOP = 0.1  # a share of each loop's starts, whose number is not known yet
SPARSE_READ = 0.4  # each sparse operand
_DENSE_READ = 0.2  # each dense operand
_UNCACHED_READ = 1.0  # in place of that, beyond `Target.far_entries`, in whatever order
_FURTHER_GATHER = 0.6  # and each vector or matrix beyond the first that a sparse index picks from
MERGE = 3.0  # each sparse operand of a union beyond the first: a step of a merge
_COMPARISON = 0.5  # of two keys, with turning the answer into a factor
_DIVISION = 1.5
_FUNCTION = 8.0  # a power, or a function such as `exp`
_PAIR_PRODUCT = 3.0  # a product of double-double numbers
PAIR_SUM = 5.0  # adding to a total of those, which takes no vector instructions

# An entry of the result costs one of these, whole: the physical figures are for its steps.
_STORED_DENSE = 0.5  # also for the value of a sparse entry
_STORED_ALIGNED = 0.7  # at the place of a sparse operand's entry, for each such operand
_STORED_IN_ORDER = 5.0
_STORED_OUT_OF_ORDER = 15.0  # with two sparse levels, as through a bytemap
_STORED_BY_HASH = 60.0  # with more
_SPARSE_UPDATE = 1.0  # and each addition to a sparse result
_UNCACHED_UPDATE = 16.0  # and each scattered addition to a row beyond `Target.far_entries`
SWEPT_ENTRY = 3.0  # each entry that a scan or a top-k reads or writes
SORTED_ENTRY = 60.0
JOIN_QUERY = QUERY  # each of the queries that find a join's matches
TABLE_ROW = 0.3  # checking a key, so that its column can be read as a one-hot table
CODED_KEY = 10.0  # finding a key's code: less in a short range, and more by a sort
STORED_MATCH = 3.0  # listing a pair of rows whose keys are equal

_VECTOR_SHARE = 0.15
"""The share of its scalar cost that work takes in a vectorised loop."""
_LEAST_ALIGNED = 2**15
"""Fewer entries gain little by shared levels, since no tape plays the kernels that read those."""
_SHORTEST_VECTOR = 4
SPARSE_BELOW = 0.25
"""An operand of lower density is taken to be stored in a sparse format."""
SPARE_LOOPS = 3
"""A kernel may have this many loops beyond its largest operand's rank at no extra charge."""

COMPARED = {op: replace(op, key=f"compared({op.key})") for op in (EQUAL, NOT_EQUAL)}
"""Twins of the operators that make no join, to price a query as it is written."""

_SIMPLE = "where cast relu conjugate real imag absolute square floor ceil trunc rint fmax fmin"
_INLINE = frozenset([CANCELLED, SEAL, *(OPERATORS[name] for name in _SIMPLE.split())])
"""The functions that take an instruction or two, and so cost no more than plain arithmetic."""


class Work(NamedTuple):
    """One read or one operation in a query's body, and the indices that it walks sparsely."""

    indices: frozenset[Index]
    cost: float
    sparse: frozenset[Index] = frozenset()
    density: float = 1.0
    """The share of entries that count as iterations, of an operand that is stored dense."""


class Size(NamedTuple):
    """A result's rank, its entries, and how many differ from its fill, in dense runs of `run`."""

    rank: int
    dense: float
    nnz: float
    run: int = 1
    is_scattered: bool = False
    """Whether it outgrows the cache, and no cheap transposition puts its updates in order."""


def outgrows_cache(entries: float) -> bool:
    return entries > target.host().far_entries


def dense_read(entries: float) -> float:
    return _UNCACHED_READ if outgrows_cache(entries) else _DENSE_READ


def operator_cost(op: Operator) -> float:
    """What an operator adds to an iteration. Plain arithmetic hides behind the reads."""
    if op in (DIVIDE, FLOOR_DIVIDE, REMAINDER):
        return _DIVISION
    if op in COMPARED.values():
        return _COMPARISON
    if op == POWER:
        return _FUNCTION
    if op == MULTIPLY_PAIRS:
        return _PAIR_PRODUCT
    return 0.0 if op.symbol or op.associative or op in _INLINE else _FUNCTION


def is_function(op: Operator) -> bool:
    """Whether it takes far longer than arithmetic, as `exp` does."""
    return operator_cost(op) >= _FUNCTION


def query_cost(
    body: Sequence[Work], loops: Sequence[Index], iterations: float, result: Size
) -> float:
    """The cost of running `body` at `iterations` points of the space that `loops` span."""
    scalar = _POINT + _POINT_PER_LOOP * len(loops) + sum([work.cost for work in body])
    sparse = frozenset().union(*[work.sparse for work in body])
    gathered = [x.indices for x in body if x.cost == _DENSE_READ and x.indices & sparse]
    further = {indices: _FURTHER_GATHER * (gathered.count(indices) - 1) for indices in gathered}
    each = scalar = scalar + sum(further.values())
    for index in loops:
        if index.extent >= _SHORTEST_VECTOR and index not in sparse:
            inner = [work for work in body if index in work.indices]
            rows = sum([cost for indices, cost in further.items() if index in indices])
            lane = _VECTOR_SHARE * (0.5 + rows + sum([work.cost for work in inner]))
            # Vector instructions skip no zeros.
            useful = max(min([work.density for work in inner], default=1.0), 1 / index.extent)
            each = min(each, (lane + (scalar + 1) / index.extent) / useful)
    writing = _writing_cost(result, iterations if result.rank < len(loops) else 0.0)
    patterns = [work.sparse for work in body if work.sparse]
    is_aligned = result.rank > 1 and {*patterns} == {frozenset(loops[: result.rank])}
    # Plain arithmetic is better done again by each reader, however little storing it would cost.
    is_slow = result.rank < len(loops) or any(x.cost in (_DIVISION, _FUNCTION) for x in body)
    if is_aligned and is_slow and result.nnz >= _LEAST_ALIGNED:
        writing = min(writing, result.nnz * _STORED_ALIGNED * len(patterns))
    if result.is_scattered:
        row = max([x.extent for x in loops[: result.rank] if x not in sparse], default=1)
        writing += iterations / row * _UNCACHED_UPDATE
    # A deep nest compiles slowly, and its outer loops may do far more than its innermost one.
    widest = max([len(work.indices) for work in body], default=0)
    excess = min(max(len(loops) - max(widest, result.rank) - SPARE_LOOPS, 0), 20)
    return QUERY * 4.0**excess + iterations * each * 2.0**excess + writing


def _writing_cost(result: Size, updates: float) -> float:
    """The cheaper of a dense and a sparse result. `updates` add to entries, in any order."""
    sparse_levels = result.rank - (result.run > 1)
    entry = _STORED_IN_ORDER
    if updates and sparse_levels > 1:
        entry = _STORED_BY_HASH if sparse_levels > 2 else _STORED_OUT_OF_ORDER
    indexing = (result.nnz * entry + updates * _SPARSE_UPDATE) / result.run
    return min(result.dense * _STORED_DENSE, indexing + result.nnz * _STORED_DENSE)
