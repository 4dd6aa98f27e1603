"""TPC-H as keys and one-hot features. `tpchgen-cli` makes it once, and a cache keeps the arrays."""

from __future__ import annotations

import os
import shutil
import subprocess
import sysconfig
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.workloads.data import generated_path

_FEATURES = {
    "supplier": {"s_nationkey": 25, "s_acctbal": 1},
    "part": {"p_mfgr": 5, "p_brand": 25, "p_size": 1, "p_container": 40, "p_retailprice": 1},
    "orders": {"o_orderstatus": 3, "o_totalprice": 1, "o_orderpriority": 5, "o_shippriority": 1},
    "customer": {"c_nationkey": 25, "c_acctbal": 1, "c_mktsegment": 5},
}
"""The width of each column's one-hot encoding, or 1 for a number."""


@dataclass(frozen=True)
class Table:
    """Each row has one entry for each of the table's attributes."""

    columns: Any
    values: Any
    width: int
    key: Any
    """The row that each line item joins."""

    def shifted(self, offset: int) -> Table:
        return Table(self.columns + np.int32(offset), self.values, self.width, self.key)

    def matrix(self, features: int) -> Any:
        matrix = rows_as_csr(self.columns.copy(), self.values.copy(), features)
        matrix.eliminate_zeros()
        return matrix


def rows_as_csr(columns: Any, values: Any, features: int) -> Any:
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
    return sp.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(columns), features))


def side_by_side(scale: float, *names: str) -> list[Table]:
    """The tables, each with features of its own."""
    path = generated_path(f"tpch-{scale:g}.npz")
    if not path.exists():
        _generate(scale, path)
    tables: list[Table] = []
    with np.load(path) as saved:
        for name in names:
            columns, values, key = (saved[f"{name}_{x}"] for x in ("columns", "values", "key"))
            table = Table(columns, values, sum(_FEATURES[name].values()), key)
            tables.append(table.shifted(sum(earlier.width for earlier in tables)))
    return tables


def _generate(scale: float, path: Path) -> None:
    import pyarrow.parquet

    search = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    tool = shutil.which("tpchgen-cli", path=search)
    if tool is None:
        raise FileNotFoundError("tpchgen-cli is missing. Install the package's `bench` extra.")
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        command = [tool, "parquet", "-s", f"{scale:g}", "--output-dir", folder]
        command += ["--tables", ",".join([*_FEATURES, "lineitem"])]
        subprocess.run(command, check=True, capture_output=True)

        def read(table: str, column: str) -> Any:
            return pyarrow.parquet.read_table(Path(folder, f"{table}.parquet"), columns=[column])[0]

        order = np.searchsorted(read("orders", "o_orderkey"), read("lineitem", "l_orderkey"))
        keys = {
            "supplier": read("lineitem", "l_suppkey").to_numpy() - 1,
            "part": read("lineitem", "l_partkey").to_numpy() - 1,
            "orders": order,
            "customer": read("orders", "o_custkey").to_numpy()[order] - 1,
        }
        arrays = {f"{table}_key": key.astype(np.int32) for table, key in keys.items()}
        for table, widths in _FEATURES.items():
            encoded = [_encode(read(table, column), width) for column, width in widths.items()]
            columns, values = (np.stack(each, axis=1) for each in zip(*encoded, strict=True))
            offsets = np.cumsum([0, *widths.values()])[:-1]
            arrays[f"{table}_columns"] = (columns + offsets).astype(np.int32)
            arrays[f"{table}_values"] = values
        np.savez(Path(folder, path.name), **arrays)
        Path(folder, path.name).replace(path)


def _encode(column: Any, width: int) -> tuple[Any, Any]:
    """Numbers are scaled to at most 1, so that no sigmoid saturates and hides a wrong sum."""
    if width == 1:
        numbers = column.cast("float64").to_numpy()
        return np.zeros(len(numbers), np.int32), numbers / (np.abs(numbers).max() or 1)
    codes = column.combine_chunks().dictionary_encode().indices.to_numpy()
    return codes, np.ones(len(codes))
