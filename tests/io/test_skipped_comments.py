"""A line that starts with a comment mark and a space is skipped only if it is no row."""

import networkx as nx
import pytest

import galley_mlir as gm
from galley_mlir.io.text import blocks
from tests.io.edge_lists import NAMED, entries, frame, readings_after_refusal, unweighted, weighted


@pytest.mark.parametrize("name", ["% fat", "# of units", "// todo", "% total", "% rome", "# é"])
@pytest.mark.parametrize("sep", [",", ";", "\t"])
@pytest.mark.parametrize("labels", [("source", "target"), ("source", "target", "weight")])
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize(("row", "target"), [(0, "rome"), (2, "milk"), (4, "rome")])
def test_a_frame_with_a_marked_name(path, name, sep, labels, header, row, target):
    edges = [*NAMED[:row], (name, target, 4.0), *NAMED[row:]]
    frame(edges, labels).to_csv(path, sep=sep, index=False, header=header)
    meant = weighted if len(labels) == 3 else unweighted
    assert readings_after_refusal(path, line=header + row + 1) == [meant(edges), meant(NAMED)]


@pytest.mark.parametrize("data", [True, False, ["weight"]])
@pytest.mark.parametrize("delimiter", [" ", "\t", ","])
@pytest.mark.parametrize("last", [("#", "b", 2), ("%", "a", 2)])
def test_networkx_nodes_that_are_marks(path, data, delimiter, last):
    edges = [("a", "#", 1), ("a", "b", 4), last]
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(edges)
    nx.write_edgelist(graph, path, data=data, delimiter=delimiter)
    assert readings_after_refusal(path, line=3)[0] == (weighted if data else unweighted)(edges)


def test_a_dict_shows_a_row_whose_names_are_new(path):
    nx.write_edgelist(nx.DiGraph([("a", "b"), ("b", "c"), ("#", "z")]), path)
    assert ("#", "z") in readings_after_refusal(path, line=3)[0]


def test_every_row_may_be_marked(path):
    edges = [("% fat", "milk", 2), ("# of units", "milk", 3)]
    frame(edges, ("source", "target")).to_csv(path, index=False)
    assert readings_after_refusal(path, line=2)[0] == unweighted(edges)


def test_the_option_keeps_the_mark_of_the_real_comments(written):
    path = written("# Foods\nfrom,to\na,b\n# more, later\n% fat,a\n")
    assert readings_after_refusal(path, line=5) == [
        {("a", "b"): 1, ("% fat", "a"): 1},
        {("a", "b"): 1},
    ]


def test_the_name_that_shows_a_row_may_be_in_another_block(written, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 999)
    lines = ["# n1999", *(f"n{k} n{k + 1}" for k in range(2000))]
    assert list(map(len, readings_after_refusal(written("\n".join(lines)), line=1))) == [2001, 2000]


@pytest.mark.parametrize(
    "prose",
    [
        "# Nodes: 4 Edges: 4",
        "# Nodes: 4",
        "% 4 4",
        "# version 2",
        "# roads",
        "# Ohio, roads, 2024",
        "# first oslo, rome",
        "# roads near rome",
        "# note,,",
    ],
)
@pytest.mark.parametrize("sep", [",", " ", "\t"])
@pytest.mark.parametrize("width", [2, 3])
@pytest.mark.parametrize("row", [0, 2])
def test_prose_is_skipped(written, prose, sep, width, row):
    lines = [sep.join(map(str, edge[:width])) for edge in NAMED]
    lines.insert(row, prose)
    assert entries(written("\n".join(lines))) == (weighted if width == 3 else unweighted)(NAMED)


def test_labels_in_a_comment_and_a_row_that_was_commented_out(written):
    assert len(entries(written("# Drug\tGene\nDB1\tP05\nDB1\tP06\n"))) == 2
    assert entries(written("a,b,1\n# b,a,2\nb,c,3\n")) == {("a", "b"): 1, ("b", "c"): 3}
    assert gm.load(written("1,2,1\n% 2,1,2\n2,3,3\n")).nnz == 2
