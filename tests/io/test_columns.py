"""Row numbers, ids and times become neither weights nor dimensions."""

import csv
import random

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest

import galley_mlir as gm
from tests.io.edge_lists import (
    NAMED,
    NUMBERED,
    TIMES,
    entries,
    frame,
    readings,
    readings_after_refusal,
    unweighted,
    weighted,
)

WHOLE = [(source, target, int(4 * abs(weight))) for source, target, weight in NUMBERED]
SEPARATORS = [",", ";", "\t", " ", "|"]


@pytest.mark.parametrize("edges", [NUMBERED, NAMED, WHOLE])
@pytest.mark.parametrize(
    "labels",
    [
        "source,target,weight",
        "user,item,rating",
        "userId,movieId,stars",
        "a,b,count",
        "a,b,c",
        "row,col,data",
        "from,to,km",
        "gene1,gene2,affinity",
        "V1,V2,V3",
        "Von,Nach,Länge",
        "doc,term,n",
    ],
)
def test_an_ordinary_header_needs_no_option(path, edges, labels):
    frame(edges, labels.split(",")).to_csv(path, index=False)
    assert entries(path) == weighted(edges)


@pytest.mark.parametrize("sep", SEPARATORS)
@pytest.mark.parametrize("name", [None, "idx", "index", "id", "row", "level_0", "ordinal"])
@pytest.mark.parametrize("labels", [("target", "source"), ("u", "v"), ("user", "item", "rating")])
def test_the_index_of_a_data_frame_is_left_out(path, sep, name, labels):
    frame(WHOLE, labels).rename_axis(name).to_csv(path, sep=sep)
    edges = [(t, s, w) for s, t, w in WHOLE] if labels[0] == "target" else WHOLE
    assert entries(path) == (weighted if len(labels) == 3 else unweighted)(edges)


@pytest.mark.parametrize("labels", [("source", "target"), ("u", "v"), ("u", "v", "weight")])
@pytest.mark.parametrize("edges", [WHOLE, NAMED])
@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.sample(frac=1, random_state=1),
        lambda table: table.set_axis(range(100, 100 + 7 * len(table), 7)).rename_axis("idx"),
        lambda table: table.set_axis([0, 1, 0, 1, 2][: len(table)]),
        lambda table: table.set_axis([f"e{n}" for n in range(len(table))]),
        lambda table: table.set_axis(pd.date_range("2020-01-01", periods=len(table))),
        lambda table: table.set_index([table.index // 2, table.index % 2]),
        lambda table: table.reset_index().reset_index(),
    ],
)
def test_any_index_is_left_out_and_so_is_one_saved_twice(path, labels, edges, change):
    meant = (weighted if len(labels) == 3 else unweighted)(edges)
    change(frame(edges, labels)).to_csv(path)
    assert entries(path) == meant
    pd.read_csv(path).to_csv(path)
    assert entries(path) == meant


@pytest.mark.parametrize("labels", [("source", "target"), ("u", "v"), ("u", "v", "w")])
def test_a_filtered_index_under_an_unknown_name_is_asked_about(path, labels):
    frame(WHOLE, labels).set_axis([3, 8, 9, 20, 31]).rename_axis("case").to_csv(path)
    meant = (weighted if len(labels) == 3 else unweighted)(WHOLE)
    assert meant in readings_after_refusal(path, line=2)


@pytest.mark.parametrize("names", [[None, None], ["level_0", "level_1"], ["source", "target"]])
@pytest.mark.parametrize("edges", [WHOLE, NAMED])
@pytest.mark.parametrize("label", [None, "weight"])
def test_an_index_that_holds_the_ids_is_kept(path, names, edges, label):
    series = frame(edges).set_index(["source", "target"])["weight"].rename_axis(names).rename(label)
    series.to_csv(path)
    assert entries(path) == weighted(edges)
    series.reset_index().to_csv(path)
    assert entries(path) == weighted(edges)


@pytest.mark.parametrize("name", [None, "index", "id"])
def test_a_series_is_a_vector(path, name):
    pd.Series([4, 0, 9], name="value").rename_axis(name).to_csv(path)
    assert gm.load(path).to_numpy().tolist() == [4, 0, 9]


def test_columns_that_pandas_numbered(path):
    pd.DataFrame(WHOLE).to_csv(path)
    assert entries(path) == weighted(WHOLE)
    for edges in NUMBERED, NAMED:
        pd.DataFrame(edges).to_csv(path, index=False)
        assert weighted(edges) in readings_after_refusal(path, line=1)


def test_an_index_without_a_header_is_asked_about(path):
    frame(NAMED).to_csv(path, header=False)
    assert weighted(NAMED) in readings_after_refusal(path, line=1)
    edges = [(n * 7 % 5, 20 - n) for n in range(9)]
    pd.DataFrame(edges).sample(frac=1, random_state=0).to_csv(path, header=False)
    assert unweighted(edges) in readings_after_refusal(path, line=1)


def test_a_given_rank_and_a_table_also_lose_the_index(path):
    table = pd.DataFrame({"i": [1, 1], "j": [0, 2], "k": [3, 3]}).rename_axis("idx")
    table.to_csv(path)
    assert entries(path, ndim=3) == {(1, 0, 3): 1, (1, 2, 3): 1}
    assert gm.load(path, kind="table").to_numpy().tolist() == table.to_numpy().tolist()


def test_a_given_rank_keeps_an_index_that_it_needs(written):
    assert entries(written("index,value\n0,5\n7,2\n"), ndim=1) == {(0,): 5, (7,): 2}
    assert entries(written(",,,0\n0,1,2,5\n1,1,0,2\n"), ndim=3) == {(0, 1, 2): 5, (1, 1, 0): 2}


@pytest.mark.parametrize("name", ["index", "row_nr", "row", "nth"])
@pytest.mark.parametrize("offset", [0, 1])
def test_polars_row_index(path, name, offset):
    table = pl.DataFrame([edge[:2] for edge in WHOLE], ["src", "dst"], orient="row")
    table.with_row_index(name, offset).write_csv(path)
    assert entries(path) == unweighted(WHOLE)


@pytest.mark.parametrize("edges", [WHOLE, NAMED])
@pytest.mark.parametrize("sep", [" ", "\t", ","])
@pytest.mark.parametrize("labels", [("from", "to"), ("from", "to", "weight"), ("u", "v")])
@pytest.mark.parametrize("quoting", [csv.QUOTE_NONNUMERIC, csv.QUOTE_MINIMAL])
def test_row_names_under_a_header_that_is_one_short(path, edges, sep, labels, quoting):
    """R's `write.table`, which pandas imitates with `index_label=False`."""
    table = frame(edges, labels).set_axis([str(n + 1) for n in range(len(edges))])
    table.to_csv(path, sep=sep, index_label=False, quoting=quoting)
    assert entries(path) == (weighted if len(labels) == 3 else unweighted)(edges)
    assert entries(path, columns=list(labels[:2]), header=True) == unweighted(edges)


def test_a_short_header_that_could_lack_either_end_is_asked_about(written):
    path = written("from to\n3 5 6\n8 6 7\n4 7 5\n")
    found = readings_after_refusal(path, line=2)
    assert found == [{(5, 6): 1, (6, 7): 1, (7, 5): 1}, {(3, 5): 6, (8, 6): 7, (4, 7): 5}]
    assert entries(written("to,from\n3,5,6\n3,6,7\n")) == {(5, 3): 6, (6, 3): 7}


@pytest.mark.parametrize("has_weight", [False, True])
@pytest.mark.parametrize("edges", [NUMBERED, NAMED])
def test_gephi_edge_tables(path, edges, has_weight):
    table = frame(edges, ("Source", "Target")).assign(Type="Directed")
    table = table.assign(Id=range(40, 40 + 3 * len(edges), 3), Label=None, timeset=None)
    if has_weight:
        table["Weight"] = [edge[2] for edge in edges]
    table.to_csv(path, index=False)
    assert entries(path) == (weighted if has_weight else unweighted)(edges)


@pytest.mark.parametrize(
    "labels", [("userId", "movieId", "rating"), ("SOURCE", "TARGET", "RATING"), ("src", "dst")]
)
@pytest.mark.parametrize("time", ["timestamp", "TIME", "created_at", "UNIXTS"])
def test_a_time_under_a_header_is_left_out(path, labels, time):
    frame(WHOLE, labels).assign(**{time: TIMES}).to_csv(path, index=False)
    assert entries(path) == (weighted if len(labels) == 3 else unweighted)(WHOLE)


@pytest.mark.parametrize(
    "times", [TIMES, [t + 0.25 for t in TIMES], [1000 * t for t in TIMES], [20240131] * 5]
)
@pytest.mark.parametrize("width", [2, 3])
@pytest.mark.parametrize("sep", [" ", "\t", ","])
def test_a_time_without_a_header_is_asked_about(path, times, width, sep):
    frame(WHOLE).iloc[:, :width].assign(t=times).to_csv(path, sep=sep, header=False, index=False)
    assert (weighted if width == 3 else unweighted)(WHOLE) in readings_after_refusal(path, line=1)


def test_more_times_without_a_header(written):
    ratings = "".join(f"{s}::{t}::{w}::{at}\n" for (s, t, w), at in zip(WHOLE, TIMES, strict=True))
    assert weighted(WHOLE) in readings_after_refusal(written(ratings), line=1)
    contacts = "".join(f"{at}\t{s}\t{t}\n" for (s, t, _), at in zip(WHOLE, TIMES, strict=True))
    assert unweighted(WHOLE) in readings_after_refusal(written(contacts), line=1)
    log = written("".join(f"{n % 3} {n % 2} {n * n}\n" for n in range(30)))
    assert {(s, t): 5 for s in range(3) for t in range(2)} in readings_after_refusal(log, line=1)


@pytest.mark.parametrize(
    ("label", "values"),
    [
        ("time", [5, 3, 3, 9, 1]),
        ("type", [0, 1, 1, 0, 2]),
        ("relation_id", [5, 3, 3, 9, 1]),
        ("stamp", TIMES),
        ("ordinal", [2, 0, 1, 4, 3]),
    ],
)
@pytest.mark.parametrize("labels", [("source", "target"), ("u", "v")])
def test_a_column_with_something_against_it_is_asked_about(path, label, values, labels):
    frame(WHOLE, labels).assign(**{label: values}).to_csv(path, index=False)
    as_weights = {edge[:2]: value for edge, value in zip(WHOLE, values, strict=True) if value}
    assert readings_after_refusal(path, line=2) == [unweighted(WHOLE), as_weights]


def test_a_label_outweighs_what_the_values_look_like(path):
    for weights in TIMES, [1, 2, 3, 4, 5]:
        frame(WHOLE).assign(weight=weights).to_csv(path, index=False)
        assert list(entries(path).values()) == [weights[n] for n in (4, 2, 0, 3, 1)]


def test_of_several_numbers_only_one_called_weight_is_chosen(path):
    table = frame(NUMBERED, ("source", "target", "cost")).assign(capacity=7)
    table.to_csv(path, index=False)
    assert weighted(NUMBERED) in readings_after_refusal(path, line=2)
    table.assign(weight=3).to_csv(path, index=False)
    assert entries(path) == dict.fromkeys(unweighted(NUMBERED), 3)


def test_the_weight_may_come_first(path):
    frame(WHOLE, ("u", "v", "weight"))[["weight", "u", "v"]].to_csv(path, index=False)
    assert entries(path) == weighted(WHOLE)


@pytest.mark.parametrize("ends", [("u", "v"), ("user", "item"), ("caller", "callee"), ("a", "b")])
@pytest.mark.parametrize("last", ["minutes", "duration"])
@pytest.mark.parametrize("edges", [WHOLE, [(s, t, int(4 * w)) for s, t, w in NAMED]])
@pytest.mark.parametrize("index", [False, True])
def test_numbers_after_the_ends_of_an_edge_are_no_dimension(path, ends, last, edges, index):
    frame(edges, (*ends, "calls")).assign(**{last: 0.5}).to_csv(path, index=index)
    assert readings_after_refusal(path, line=2) == [
        unweighted(edges),
        weighted(edges),
        dict.fromkeys(unweighted(edges), 0.5),
        dict.fromkeys(edges, 0.5),
    ]


@pytest.mark.parametrize(
    "labels",
    [
        "i,j,k,value",
        "user,item,year,count",
        "user,item,context,rating",
        "x,y,z,density",
        "mode1,mode2,mode3,value",
        "a,b,c,d",
        "u,v,lane,0",
    ],
)
def test_a_coordinate_list_keeps_its_dimensions(written, labels):
    path = written(f"{labels}\n0,4,2020,1.5\n1,4,2021,2\n2,0,2020,3\n")
    assert entries(path) == {(0, 4, 2020): 1.5, (1, 4, 2021): 2, (2, 0, 2020): 3}


@pytest.mark.parametrize("sep", [" ", "\t"])
@pytest.mark.parametrize("kind", ["asym posweighted", "bip multiweighted", "sym positive"])
@pytest.mark.parametrize("sizes", ["", "% 5 9 9\n"])
def test_konect(written, sep, kind, sizes):
    rows = [sep.join(map(str, [*edge, at])) + " \n" for edge, at in zip(WHOLE, TIMES, strict=True)]
    assert entries(written(f"% {kind}\n{sizes}{''.join(rows)}")) == weighted(WHOLE)


def graph_of(edges, **attributes):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(edges, **attributes)
    return graph


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";", ", "])
@pytest.mark.parametrize("edges", [NUMBERED, NAMED])
@pytest.mark.parametrize("others", [{}, {"note": "a, b; {c} # 'd'", "lanes": 2, "by": object()}])
def test_networkx_edge_lists(path, delimiter, edges, others):
    graph = graph_of([(s, t, np.float64(w)) for s, t, w in edges], **others)
    for data in True, ["weight"]:
        nx.write_edgelist(graph, path, delimiter=delimiter, data=data)
        assert entries(path) == weighted(edges)
    for data in True, False:
        nx.write_edgelist(nx.DiGraph(list(graph.edges)), path, delimiter=delimiter, data=data)
        assert entries(path) == unweighted(edges)
    nx.write_weighted_edgelist(graph, path, delimiter=delimiter)
    assert entries(path) == weighted(edges)
    nx.to_pandas_edgelist(graph).to_csv(path)
    assert entries(path) == weighted(edges)


def test_an_edge_without_a_weight_counts_one_as_in_networkx(path):
    graph = nx.path_graph(900, nx.DiGraph)
    graph.add_edge(700, 3, weight=np.int64(6), colour="red")
    graph.add_edge(800, 3, weight=float("inf"))
    nx.write_edgelist(graph, path)
    assert (gm.load(path).to_numpy() == nx.to_numpy_array(graph)).all()


def test_numbers_under_another_key_are_asked_about(path):
    nx.write_edgelist(graph_of(NUMBERED, weight="toll", colour="red"), path)
    assert readings_after_refusal(path, line=1) == [unweighted(NUMBERED), weighted(NUMBERED)]
    nx.write_edgelist(graph_of(NUMBERED, weight="timestamp", colour="red"), path)
    assert entries(path) == unweighted(NUMBERED)


def test_two_attributes_in_an_edge_list_are_no_tensor(tmp_path):
    path = tmp_path / "g.edgelist"
    for edges in WHOLE, NUMBERED:
        nx.write_edgelist(graph_of(edges, lanes=2), path, data=["weight", "lanes"])
        assert weighted(edges) in readings_after_refusal(path, line=1)


@pytest.mark.parametrize("weight", ["None", "'heavy'", "[1]", "open('ran', 'w')", "1 +", "(" * 999])
def test_a_dict_is_never_run_and_a_bad_weight_is_refused(written, monkeypatch, tmp_path, weight):
    monkeypatch.chdir(tmp_path)
    path = written(f"0 1 {{'weight': 2}}\n1 2 {{'weight': {weight}}}\n")
    assert readings_after_refusal(path, line=2) == [{(0, 1): 1, (1, 2): 1}]
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("seed", range(150))
def test_a_random_data_frame_is_read_as_meant_or_its_error_offers_that(path, seed):
    rng = random.Random(seed)
    nodes = rng.choice([range(12), [f"n{k}" for k in range(9)], ["#a", "%b", "//c", "d e", "f,g"]])
    pairs = rng.sample([(s, t) for s in nodes for t in nodes], rng.randint(10, 20))
    scale = rng.choice([None, 1, 0.25])
    edges = [(*pair, rng.randint(1, 9) * scale if scale else 1) for pair in pairs]
    labels = rng.choice([["source", "target"], ["from_id", "to_id"], ["u", "v"], ["user", "item"]])
    table = frame(edges, labels + [rng.choice(["weight", "count", "rating"])] * bool(scale))
    if rng.random() < 0.3:
        table["timestamp"] = [TIMES[0] + rng.randrange(10**6) for _ in edges]
    if rng.random() < 0.3:
        table["edge_id"] = rng.sample(range(99), len(edges))
    table.index = rng.choice([table.index, table.index + 1, rng.sample(range(99), len(edges))])
    table.rename_axis(rng.choice([None, "id", "idx", "case"])).to_csv(
        path,
        sep=rng.choice(SEPARATORS),
        index=rng.random() < 0.7,
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    )
    assert weighted(edges) in readings(path)
