"""What `scripts/demo` runs: the closure coefficient of each vertex of a social graph."""

from __future__ import annotations

import textwrap
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm

PROGRAM = """\
walks[i,k] = sum[j](A[i,j] * A[j,k])
closure[i] = sum[k](walks[i,k] * A[i,k]) / max(sum[k](walks[i,k]), 1)"""

VERTICES, EDGES, COMMUNITY = 100_000, 600_000, 20


def social_graph() -> Any:
    """Half of the edges stay inside small communities, and half favour a few popular vertices."""
    random = np.random.default_rng(0)
    source = random.integers(VERTICES, size=EDGES)
    nearby = source // COMMUNITY * COMMUNITY + random.integers(COMMUNITY, size=EDGES)
    popular = (VERTICES * random.random(EDGES) ** 3).astype(int)
    target = np.where(random.random(EDGES) < 0.5, nearby, popular)
    coords = np.stack([source, target]).astype(np.int32)[:, source != target]
    edges = sp.csr_array((np.ones(coords.shape[1], bool), coords), shape=(VERTICES, VERTICES))
    return (edges + edges.T).astype(np.float64)


def with_scipy(A: Any) -> tuple[Any, int]:
    """The result, and the entries of the product that SciPy has to store on the way."""
    walks = A @ A
    return walks.multiply(A).sum(axis=1) / np.maximum(A @ A.sum(axis=1), 1), walks.nnz


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def show(heading: str, text: object) -> None:
    print(f"\n{heading}\n{'=' * len(heading)}\n{str(text).rstrip()}", flush=True)


def main() -> None:
    A = social_graph()
    tensors = {"A": gm.tensor(A)}
    show(
        "The program",
        "What share of the two-step walks from each vertex end at one of its neighbours?\n\n"
        f"{textwrap.indent(PROGRAM, '    ')}\n\n"
        f"A is a generated graph of {VERTICES:,} vertices and {A.nnz // 2:,} edges.",
    )

    _, first = timed(lambda: gm.run(PROGRAM, tensors, threads=1))
    show("The plan", gm.explain(PROGRAM, tensors, analyze=True, threads=1))
    kernels = gm.compile(PROGRAM, tensors, threads=1).mlir.split("// -----\n")
    deepest = max(kernels, key=lambda text: text.count('"reduction"'))
    show(f"The MLIR of the kernel with the most loops, one of {len(kernels)}", deepest)

    result, one_thread = timed(lambda: gm.run(PROGRAM, tensors, threads=1), repeats=5)
    _, all_cores = timed(lambda: gm.run(PROGRAM, tensors), repeats=5)
    (expected, stored), scipy = timed(lambda: with_scipy(A), repeats=2)
    np.testing.assert_allclose(result.to_numpy(), expected, rtol=1e-12)
    times = (
        ("SciPy", scipy, f"stores {stored:,} entries of `walks`"),
        ("galley_mlir, first call", first, "plans, and compiles or loads its kernels"),
        ("galley_mlir, one thread", one_thread, f"{scipy / one_thread:.1f} times SciPy's speed"),
        ("galley_mlir, all cores", all_cores, f"{scipy / all_cores:.1f} times"),
    )
    lines = [f"{who:<24} {seconds * 1e3:7,.0f} ms   {remark}" for who, seconds, remark in times]
    show("The time", "\n".join(lines) + f"\n\nAll {VERTICES:,} values agree with SciPy's.")


if __name__ == "__main__":
    main()
