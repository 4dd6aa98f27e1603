"""The public data sets, read without galley_mlir, and the folder for generated ones."""

from __future__ import annotations

import gzip
import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
import scipy.io
import scipy.sparse as sp

SUITESPARSE = (
    *("bcsstk13", "bcsstk28", "bcspwr10", "zenios"),
    *("cryg2500", "rajat01", "bayer10", "Franz6_id1959_aug"),
)
TRIANGLES = {
    "email-Enron": 727_044,
    "facebook_combined": 1_612_010,
    "wiki-Vote": 608_389,
    "ca-CondMat": 173_361,
    "ca-GrQc": 48_260,
}
"""The social graphs, with their published counts."""


def data_path(*parts: str) -> Path:
    default = Path(__file__).resolve().parents[4] / "shared" / "data"
    path = Path(os.environ.get("GALLEY_MLIR_DATA", default), *parts)
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing. Set GALLEY_MLIR_DATA to the data's folder.")
    return path


def generated_path(name: str) -> Path:
    folder = platformdirs.user_cache_path("galley_mlir_bench")
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def _read_table(path: Path, dtype: Any) -> Any:
    with gzip.open(path, "rt") as file:
        return np.loadtxt(file, dtype)


def adjacency(sources: Any, targets: Any, vertices: int) -> Any:
    """A CSR matrix of int64 ones, in which an edge that is listed twice counts once."""
    coords = (np.asarray(sources, np.int32), np.asarray(targets, np.int32))
    pattern = sp.csr_array((np.ones(len(sources), bool), coords), shape=(vertices, vertices))
    return pattern.astype(np.int64)


@cache
def edges(name: str) -> Any:
    return _read_table(data_path("graphs", f"{name}.txt.gz"), np.int32)


def graph(name: str) -> Any:
    """Symmetrised, without self-loops."""
    pairs = edges(name)
    left, right = pairs[pairs[:, 0] != pairs[:, 1]].T
    return adjacency(np.r_[left, right], np.r_[right, left], pairs.max() + 1)


def matrix(name: str) -> Any:
    """CSR of float64. A graph gets random weights, and of the graphs only wiki-Vote is directed."""
    if name in SUITESPARSE:
        read = scipy.io.mmread(data_path("matrices", f"{name}.mtx.gz"), spmatrix=False)
        return read.tocsr().astype(np.float64)
    pairs = edges(name)
    vertices = pairs.max() + 1
    weighted = adjacency(pairs[:, 0], pairs[:, 1], vertices) if name == "wiki-Vote" else graph(name)
    weighted.data = dense(weighted.nnz) + 0.5
    return weighted


def knowledge_graph(name: str) -> Any:
    """A sorted COO array of float64."""
    *coords, values = _read_table(data_path("tensors", f"{name}.tns.gz"), np.float64).T
    array = sp.coo_array((values, tuple(x.astype(np.int32) - 1 for x in coords)))
    array.sum_duplicates()
    return array


def dense(*shape: int, seed: int = 0) -> Any:
    return np.random.default_rng(seed).random(shape)


def uniform(rows: int, columns: int, density: float, seed: int = 0) -> Any:
    return sp.random_array((rows, columns), density=density, format="csr", rng=seed)


def counts(rows: int, columns: int, draws_a_row: int) -> Any:
    """CSR counts of float64 whose columns follow a power law, as words and genes do."""
    drawn = (columns ** dense(rows * draws_a_row)).astype(np.int32) - 1
    coords = np.repeat(np.arange(rows, dtype=np.int32), draws_a_row), drawn
    return sp.coo_array((np.ones(len(drawn)), coords), (rows, columns)).tocsr()


def with_values(pattern: Any, values: Any) -> Any:
    return sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)


def cora() -> tuple[Any, Any, Any]:
    """The citations and the words of each paper, as CSR, and its class."""
    folder = data_path("tensors", "cora")
    links, words = (
        scipy.io.mmread(folder / f"cora_{name}.mtx.gz", spmatrix=False).tocsr()
        for name in ("adjacency", "features")
    )
    return links, words, np.loadtxt(folder / "cora_labels.txt", dtype=int)
