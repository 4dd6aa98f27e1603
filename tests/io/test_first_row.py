"""A header does not become an edge, and an edge does not become a header."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import galley_mlir as gm
from tests.io.edge_lists import (
    NAMED,
    NUMBERED,
    entries,
    frame,
    readings,
    readings_after_refusal,
    unweighted,
    weighted,
)


@pytest.mark.parametrize("edges", [NAMED, NUMBERED])
@pytest.mark.parametrize("labels", [("a", "b"), ("giver", "taker"), ("source", "target")])
def test_the_sizes_of_groups(path, edges, labels):
    frame([*edges, edges[0]], labels).groupby(list(labels)).size().to_csv(path)
    meant = unweighted(edges) | {edges[0][:2]: 2}
    assert readings(path)[0] == entries(path, header=True) == meant


@pytest.mark.parametrize("nodes", ["abcdef", range(6)])
@pytest.mark.parametrize("bare", [{0}, {1}, {4}, {1, 2, 3, 4}, {0, 1, 2, 3}, {0, 1, 3, 4}])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_a_weighted_edge_list_in_which_some_edges_have_none(path, nodes, bare, delimiter):
    graph = nx.path_graph(nodes, nx.DiGraph)
    for at, edge in enumerate(graph.edges):
        graph.edges[edge].update({} if at in bare else {"weight": 2.5})
    nx.write_weighted_edgelist(graph, path, delimiter=delimiter)
    with pytest.raises(gm.FileFormatError, match=r"line \d: .*columns=\[0, 1\]") as caught:
        gm.load(path)
    assert nodes != "abcdef" or "skip_rows" not in str(caught.value)
    assert entries(path, columns=[0, 1]) == dict.fromkeys(graph.edges, 1)


def test_chosen_columns_do_not_excuse_a_name_with_a_space(written):
    with pytest.raises(gm.FileFormatError, match="line 2: expected 2"):
        gm.load(written("a b\nNew York b\nb c\nc a\n"), columns=[0, 1])


@pytest.mark.parametrize(
    "rows",
    [
        [(40, 17), (17, 23), (23, 40)],
        [(s, t) for s in range(4) for t in range(4)],
        [(1 + n % 11, 1 + n % 13) for n in range(140)],
        [(n % 4, n % 5, 1) for n in range(19, 0, -1)],
        [(3.0, 1.0, 0.5)],
        [(3, 1, 0, 5), (1, 2, 2, 6), (1, 0, 4, 9)],
    ],
    ids=["apart", "sorted", "from 1", "ones", "floats", "wide"],
)
def test_default_labels_that_the_rows_speak_against(path, rows):
    pd.DataFrame(rows).to_csv(path, index=False)
    meant = {row[:-1]: row[-1] for row in rows} if len(rows[0]) > 2 else unweighted(rows)
    with_header, without = readings_after_refusal(path, line=1)
    assert with_header == meant != without


def test_default_labels_above_a_table(path):
    pd.DataFrame(np.eye(4, dtype=int)).to_csv(path, index=False)
    with pytest.raises(gm.FileFormatError, match=r"line 1: .*header=True"):
        gm.load(path, kind="table")
    assert (gm.load(path, kind="table", header=True).to_numpy() == np.eye(4)).all()
    np.savetxt(path, np.arange(16).reshape(4, 4), "%d", ",")
    assert gm.load(path, kind="table").shape == (4, 4)


@pytest.mark.parametrize("graph", [nx.path_graph(200), nx.karate_club_graph(), nx.star_graph(150)])
def test_a_graph_may_start_with_the_edge_from_0_to_1(path, graph):
    nx.write_edgelist(graph, path, delimiter=",", data=False)
    assert entries(path) == dict.fromkeys(graph.edges, 1)


@pytest.mark.parametrize("rank", [2, 3])
def test_what_save_wrote_may_start_like_default_labels(path, rank):
    coords = [[n, 7, 8, 9] for n in range(rank)]
    tensor = gm.from_coords(coords, [rank, 1, 1, 1], (10,) * rank)
    gm.save(path, tensor)
    assert path.read_text().startswith("0,1,2")
    np.testing.assert_equal(gm.load(path).to_coords(), tensor.to_coords())


@pytest.mark.parametrize("edges", [NAMED, NUMBERED])
@pytest.mark.parametrize("labels", ["source,target", "u,v", "giver,taker", "from,to,weight"])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_files_that_were_joined(path, edges, labels, index, end):
    for part in edges[:2], edges[2:]:
        frame(part, labels.split(",")).to_csv(path, index=index, mode="a", lineterminator=end)
    meant = (weighted if "weight" in labels else unweighted)(edges)
    assert readings(path)[0] == entries(path, header=True) == meant


def test_lines_are_counted_past_a_repeated_header(written):
    with pytest.raises(gm.FileFormatError, match="line 4: "):
        gm.load(written("from,to\nann,bob\nfrom,to\nNA,bob\nbob,cy\n"))
    with pytest.raises(gm.FileFormatError, match="line 3: the header is repeated"):
        gm.load(written('from,to\nann,bob\n"from","to"\nbob,cy\n'))


def test_an_edge_may_be_spelled_like_the_header(written):
    assert len(entries(written("source,target\nsource,mid\nsource,target\n"))) == 2
    assert len(entries(written("a,b\nc,d\na,b\n"), header=True)) == 2


@pytest.mark.parametrize("first", [("rain", "wind", "heavy"), ("ann", "bob", "unknown")])
def test_a_first_row_of_words_may_be_an_edge(path, first):
    frame([first, *NAMED]).to_csv(path, index=False, header=False)
    assert readings_after_refusal(path, line=1)[0] == weighted(NAMED)
    with pytest.raises(gm.FileFormatError, match=r"header=False and columns=\[0, 1\]"):
        gm.load(path, columns=[0, 1])
    assert entries(path, header=False, columns=[0, 1]) == unweighted([first, *NAMED])


def test_the_name_that_shows_an_edge_may_come_late(path):
    edges = [(f"n{k % 17}", f"n{k % 19}", 0.5) for k in range(300)]
    frame([("rain", "wind", "heavy"), *edges]).to_csv(path, index=False, header=False)
    assert entries(path) == weighted(edges)
    path.write_text(path.read_text() + "wind,n1,2\n")
    assert readings_after_refusal(path, line=1)[0] == weighted([*edges, ("wind", "n1", 2)])


@pytest.mark.parametrize(
    "labels",
    [
        "person,friend,strength",
        "gene_a,gene_b,score",
        "drug,disease,efficacy",
        "giver,taker,gifts",
        "giver,taker,log_odds",
        "Giver,Taker,Warmth",
    ],
)
def test_an_ordinary_header_above_names_needs_no_option(path, labels):
    frame(NAMED, labels.split(",")).to_csv(path, index=False)
    assert entries(path) == weighted(NAMED)
