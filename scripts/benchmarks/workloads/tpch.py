"""The paper's models over two joins of TPC-H (§7.1).

`star_join(model, scale)` and `self_join(model, scale)` give a `Workload`. Its `peers` join first,
and those `by_hand` push the model's first product into the tables. All work on a block of rows at
a time, which is faster than on the whole feature matrix and lets them fit in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.harness import Peers
from benchmarks.workloads.tpch_tables import Table, rows_as_csr, side_by_side
from benchmarks.workloads.workload import Workload

STAR_JOIN = "X[i,j] = sum[s,p,o,c](L[i,s,p,o,c] * (S[s,j] + P[p,j] + O[o,j] + C[c,j]))"
STAR_JOIN_BY_KEYS = "X[i,j] = S[s[i],j] + P[p[i],j] + O[o[i],j] + C[c[i],j]"
SELF_JOIN = "X[i,m,j] = sum[s,t,p](L[i,s,p] * L[m,t,p] * (S[s,j] + T[t,j] + P[p,j]))"
MODELS = {
    "linear": "y[{row}] = sum[j](X[{row},j] * theta[j])",
    "logistic": "y[{row}] = sigmoid(sum[j](X[{row},j] * theta[j]))",
    "network": (
        "H[{row},k] = relu(sum[j](X[{row},j] * W1[j,k]))\n"
        "G[{row},l] = relu(sum[k](H[{row},k] * W2[k,l]))\n"
        "y[{row}] = sigmoid(sum[l](G[{row},l] * w3[l]))"
    ),
    "covariance": "V[j,k] = sum[{row}](X[{row},j] * X[{row},k])",
}
HIDDEN = 25
_BLOCK = 2**14
_WIDE_BLOCK = 2**11


def parameters(model: str, features: int) -> dict[str, Any]:
    shapes = {
        "network": {"W1": (features, HIDDEN), "W2": (HIDDEN, HIDDEN), "w3": (HIDDEN,)},
        "covariance": {},
    }.get(model, {"theta": (features,)})
    random = np.random.default_rng(0)
    return {name: random.normal(0, 0.3, shape) for name, shape in shapes.items()}


def star_join(model: str, scale: float = 1) -> Workload:
    tables = side_by_side(scale, "supplier", "part", "orders", "customer")
    features, items = sum(table.width for table in tables), len(tables[0].key)
    matrices = {name: table.matrix(features) for name, table in zip("SPOC", tables, strict=True)}
    weights = parameters(model, features)

    def by_position() -> Iterator[Any]:
        for start in range(0, items, _BLOCK):
            yield _gather(tables, [x.key[start : start + _BLOCK] for x in tables], features)

    def joining_first() -> Peers:
        yield "NumPy join, SciPy", lambda: _apply(model, weights, by_position())
        if "theta" in weights:
            with_polars = _polars_join(tables, features)
            yield "Polars join, SciPy", lambda: _apply(model, weights, with_polars())

    def by_hand() -> Peers:
        keys = [table.key.astype(np.intp) for table in tables]
        first, rest = _layers(model, weights)
        block = _WIDE_BLOCK if model == "network" else _BLOCK

        def factorised() -> Any:
            pushed = [matrix @ first for matrix in matrices.values()]
            result = np.empty(items)
            for start in range(0, items, block):
                part = slice(start, start + block)
                total = pushed[0].take(keys[0][part], axis=0)
                for product, key in zip(pushed[1:], keys[1:], strict=True):
                    total += product.take(key[part], axis=0)
                result[part] = rest(total)
            return result

        yield "SciPy, factorised", factorised

    program = f"{STAR_JOIN}\n{MODELS[model].format(row='i')}"
    inputs = {"L": _line_items(tables), **matrices, **weights}
    return Workload(program, inputs, joining_first, by_hand if weights else tuple)


def star_join_by_keys(model: str, scale: float = 1) -> Workload:
    """The star join with the line items as four columns of foreign keys."""
    tables = side_by_side(scale, "supplier", "part", "orders", "customer")
    features = sum(table.width for table in tables)
    inputs = parameters(model, features)
    for name, table in zip("SPOC", tables, strict=True):
        inputs |= {name: table.matrix(features), name.lower(): table.key.astype(np.int64)}
    return Workload(f"{STAR_JOIN_BY_KEYS}\n{MODELS[model].format(row='i')}", inputs)


def self_join(model: str, scale: float = 0.25) -> Workload:
    """A data point is a pair of line items of one part. An item pairs with itself too."""
    tables = side_by_side(scale, "supplier", "supplier", "part")
    supplier, _, part = tables
    features, items = sum(table.width for table in tables), len(part.key)
    matrices = {name: table.matrix(features) for name, table in zip("STP", tables, strict=True)}
    weights = parameters(model, features)

    def joined() -> Any:
        ones, starts = np.ones(items, bool), np.arange(items + 1, dtype=np.int32)
        part_of_item = sp.csr_array((ones, part.key, starts))
        pairs = part_of_item.T.tocsr()[part.key]
        step = max(_BLOCK * items // pairs.nnz, 1)

        def blocks() -> Iterator[Any]:
            for start in range(0, items, step):
                bounds = pairs.indptr[start : start + step + 1]
                left = np.repeat(np.arange(start, start + len(bounds) - 1), np.diff(bounds))
                right = pairs.indices[bounds[0] : bounds[-1]]
                keys = supplier.key.take(left), supplier.key.take(right), part.key.take(left)
                yield _gather(tables, keys, features)

        result = _apply(model, weights, blocks())
        return sp.csr_array((result, pairs.indices, pairs.indptr)) if weights else result

    program = f"{SELF_JOIN}\n{MODELS[model].format(row='i,m')}"
    inputs = {"L": _line_items([supplier, part]), **matrices, **weights}
    return Workload(program, inputs, lambda: [("NumPy join, SciPy", joined)])


def _line_items(tables: Sequence[Table]) -> gm.Tensor:
    items = len(tables[0].key)
    coords = [np.arange(items, dtype=np.int32), *(table.key for table in tables)]
    return gm.from_coords(coords, 1.0, (items, *(len(table.columns) for table in tables)))


def _gather(tables: Sequence[Table], keys: Sequence[Any], features: int) -> Any:
    joined = list(zip(tables, keys, strict=True))
    columns = np.hstack([table.columns.take(key, axis=0) for table, key in joined])
    values = np.hstack([table.values.take(key, axis=0) for table, key in joined])
    return rows_as_csr(columns, values, features)


def _polars_join(tables: Sequence[Table], features: int) -> Callable[[], Iterator[Any]]:
    import polars as pl

    items = pl.DataFrame({f"key{n}": table.key for n, table in enumerate(tables)})
    frames = [
        pl.DataFrame(
            {f"key{n}": np.arange(len(table.columns), dtype=np.int32)}
            | {f"column{n}_{k}": x for k, x in enumerate(table.columns.T)}
            | {f"value{n}_{k}": x for k, x in enumerate(table.values.T)}
        )
        for n, table in enumerate(tables)
    ]

    def blocks() -> Iterator[Any]:
        query = items.lazy()
        for n, frame in enumerate(frames):
            query = query.join(frame.lazy(), on=f"key{n}", maintain_order="left")
        for block in query.collect().iter_slices(_BLOCK):
            columns, values = (
                block.select(f"^{x}.*$").to_numpy(order="c") for x in ("column", "value")
            )
            yield rows_as_csr(columns, values, features)

    return blocks


def _layers(model: str, weights: Mapping[str, Any]) -> tuple[Any, Callable[[Any], Any]]:
    """What multiplies the features, and the function of that product."""

    def network(product: Any) -> Any:
        hidden = np.maximum(product, 0, out=product) @ weights["W2"]
        return _sigmoid(np.maximum(hidden, 0, out=hidden) @ weights["w3"])

    if model == "network":
        return weights["W1"], network
    return weights["theta"], _sigmoid if model == "logistic" else np.asarray


def _sigmoid(x: Any) -> Any:
    """In place, through NumPy's vectorised `exp`, which is faster than SciPy's `expit`."""
    np.exp(np.negative(x, out=x), out=x)
    x += 1
    return np.reciprocal(x, out=x)


def _apply(model: str, weights: Mapping[str, Any], blocks: Iterator[Any]) -> Any:
    if model == "covariance":
        return sum((X.T.tocsr() @ X).toarray() for X in blocks)
    first, rest = _layers(model, weights)
    return np.concatenate([rest(X @ first) for X in blocks])
