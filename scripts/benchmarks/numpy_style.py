"""NumPy-style code, against pydata/sparse."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import geometric_mean
from typing import Any

import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.harness import Case, Peers, Row, Settings, compare, time_ours, time_peers
from benchmarks.workloads.numpy_style import CONTRACTIONS, PROGRAMS, ArrayCode


def cases(settings: Settings) -> Iterator[Case]:
    for label, make in PROGRAMS.items():
        yield Case(f"jit, {label}", partial(_program, f"jit, {label}", make, settings))
    for subscripts, operands in CONTRACTIONS.items():
        yield Case(f"einsum, {subscripts}", partial(_contraction, subscripts, operands, settings))


def summary(rows: Sequence[Row]) -> Iterator[Row]:
    pairs = [(x.ours, min(x.peers.values())) for x in rows if x.name.startswith("jit") and x.peers]
    if len(pairs) == len(PROGRAMS):
        ours, theirs = map(geometric_mean, zip(*pairs, strict=True))
        yield Row("jit, geometric mean", ours, {"pydata/sparse": theirs}, at_least=5)


def _program(name: str, make: Callable[[], ArrayCode], settings: Settings) -> Iterator[Row]:
    function, arguments, for_pydata, formats = make()

    def peers() -> Peers:
        for format in formats:
            call = partial(for_pydata or function, *_as_pydata(arguments, format))
            yield f"pydata/sparse {format.upper()}", call

    ours = time_ours(partial(gm.jit(threads=1)(function), *map(gm.tensor, arguments)), settings)
    yield compare(name, ours, time_peers(peers(), ours, settings, they_compile=True), at_least=1)


def _contraction(
    subscripts: str, make: Callable[[], Sequence[Any]], settings: Settings
) -> Iterator[Row]:
    operands = make()

    def peers() -> Peers:
        import opt_einsum

        planned = opt_einsum.contract_expression(subscripts, *(x.shape for x in operands))
        arrays = _as_pydata(operands, "coo")
        yield "opt_einsum, pydata/sparse", partial(planned, *arrays, backend="sparse")

    call = partial(gm.einsum, subscripts, *map(gm.tensor, operands), threads=1)
    ours = time_ours(call, settings)
    timings = time_peers(peers(), ours, settings, they_compile=True)
    yield compare(f"einsum, {subscripts}", ours, timings)


def _as_pydata(arrays: Sequence[Any], format: str) -> list[Any]:
    import sparse

    def convert(array: Any) -> Any:
        entries = array.tocoo()
        converted = sparse.COO(entries.coords, entries.data, entries.shape)
        return converted if format == "coo" else converted.asformat(format, compressed_axes=(0,))

    return [convert(x) if sp.issparse(x) else x for x in arrays]
