"""A matrix with labels is no list of coordinates, and `kind="table"` reads its values."""

import csv

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import galley_mlir as gm
from tests.io.edge_lists import entries, readings_after_refusal


def assert_is_table(path, table, advice="kind='table'", **options):
    with pytest.raises(gm.FileFormatError, match=rf"line \d: .*Pass {advice}"):
        gm.load(path)
    assert gm.load(path, kind="table", **options).to_numpy().tolist() == table.to_numpy().tolist()


@pytest.mark.parametrize("size", [2, 3, 4, 34])
@pytest.mark.parametrize("name", [int, lambda n: 99 - 2 * n, "n{}".format, lambda n: chr(192 + n)])
@pytest.mark.parametrize("dtype", [int, float])
@pytest.mark.parametrize(
    "layout",
    [{}, {"sep": "\t"}, {"index_label": "node"}, {"index_label": False, "sep": " "}],
    ids=["comma", "tab", "corner", "short"],
)
def test_an_adjacency_matrix(path, size, name, dtype, layout):
    graph = nx.path_graph(map(name, range(size)), nx.DiGraph)
    table = nx.to_pandas_adjacency(graph, dtype=dtype)
    table.to_csv(path, **layout)
    assert_is_table(path, table)


def test_a_matrix_with_more_rows_than_are_sampled(path):
    table = nx.to_pandas_adjacency(nx.path_graph(range(500, 250, -1)), dtype=int)
    table.to_csv(path)
    assert_is_table(path, table)


@pytest.mark.parametrize("shape", [(3, 3), (5, 5), (9, 4), (3, 8)])
@pytest.mark.parametrize("labels", ["V{}", "n{}"])
def test_a_matrix_from_r(path, shape, labels):
    """`write.csv` quotes the labels, which count from 1 for a matrix that has none."""
    rows, across = (np.arange(1, n + 1) for n in shape)
    index = [labels.strip("V").format(n) for n in rows]
    table = pd.DataFrame(np.eye(*shape, dtype=int), index, list(map(labels.format, across)))
    table.to_csv(path, quoting=csv.QUOTE_NONNUMERIC)
    assert_is_table(path, table)


@pytest.mark.parametrize("users", [["ann", "bob", "cy", "dan", "eve"], [3, 8, 9, 20, 31]])
@pytest.mark.parametrize("items", [["fig", "pear", "plum", "fig", "yam"], [4, 7, 11, 4, 12]])
def test_a_cross_table(path, users, items):
    table = pd.crosstab(pd.Series(users, name="user"), pd.Series(items, name="item"))
    table.to_csv(path)
    options, advice = {}, "kind='table'"
    if isinstance(items[0], int):
        options, advice = {"header": True}, f"{advice} and header=True"
    if isinstance(users[0], int):
        options, advice = options | {"columns": [1, 2, 3, 4]}, rf"{advice}.*\[1, 2, 3, 4\]"
    assert_is_table(path, table, advice, **options)


def test_a_matrix_without_row_labels(path):
    table = nx.to_pandas_adjacency(nx.path_graph("abcd"))
    table.to_csv(path, index=False)
    assert_is_table(path, table)


def test_a_list_that_happens_to_be_square(path):
    pd.DataFrame([(4, 7, 2), (9, 4, 1), (4, 2, 8)]).to_csv(path)
    assert readings_after_refusal(path, line=2)[1] == {(4, 7): 2, (9, 4): 1, (4, 2): 8}
    pd.DataFrame([(4, 7, 2.5), (9, 4, 1), (4, 2, 8)]).to_csv(path)
    assert entries(path) == {(4, 7): 2.5, (9, 4): 1, (4, 2): 8}
