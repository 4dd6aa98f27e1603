"""No row is taken for a header, a title or a comment."""

import csv

import numpy as np
import polars as pl
import pytest

import galley_mlir as gm
from galley_mlir.io.text import blocks
from tests.io.edge_lists import (
    NAMED,
    NUMBERED,
    TIMES,
    entries,
    frame,
    readings_after_refusal,
    unweighted,
    weighted,
)

MARKED = ["#tbt", "//cdn.example.org/a.js", "%20"]


@pytest.mark.parametrize("bad", ["", "NA", "n/a", "null", "-", "#DIV/0!", "#WERT!", "3kg", "heavy"])
@pytest.mark.parametrize("labels", [None, ("source", "target", "weight"), ("gene", "drug", "ic")])
@pytest.mark.parametrize("edges", [NAMED, NUMBERED])
@pytest.mark.parametrize(("row", "sep"), [(0, ","), (0, "\t"), (0, " "), (2, ";")])
def test_a_bad_weight_is_refused_at_its_line(path, bad, labels, edges, row, sep):
    damaged = [(s, t, bad if at == row else w) for at, (s, t, w) in enumerate(edges)]
    frame(damaged).to_csv(path, sep=sep, index=False, header=labels or False)
    assert unweighted(edges) in readings_after_refusal(path, line=row + 1 + bool(labels))


@pytest.mark.parametrize("header", ["", "target,source\n", "gene,drug\n"])
@pytest.mark.parametrize("first", ["NA,NA", "#REF!,#REF!", "#N/A,7", "7,", ",7"])
@pytest.mark.parametrize("rows", ["7,8\n8,9\n9,7\n", "a,b\nb,c\nc,a\n"])
@pytest.mark.parametrize("sep", [",", "\t"])
def test_a_missing_id_in_the_first_row_is_refused(written, header, first, rows, sep):
    path = written(f"{header}{first}\n{rows}".replace(",", sep))
    with pytest.raises(gm.FileFormatError, match=f"line {1 + bool(header)}: "):
        gm.load(path, header=True if "gene" in header else None)


@pytest.mark.parametrize("header", ["target,source", "gene,drug"])
def test_names_in_the_first_row_of_numbers_are_not_a_second_header(written, header):
    meant = [("x", "y"), ("1", "2"), ("2", "3"), ("3", "1")]
    path = written("\n".join([header, *map(",".join, meant)]))
    meant = [edge[::-1] for edge in meant] if header.startswith("target") else meant
    assert unweighted(meant) in readings_after_refusal(path, line=2)


def test_a_marker_of_a_missing_value_can_be_a_name(written):
    assert entries(written("from,to\nNA,ZA\nZA,BW\n")) == {("NA", "ZA"): 1, ("ZA", "BW"): 1}
    path = written("from,to\nK,Ca\nCa,NA\n")
    assert readings_after_refusal(path, line=3) == [{("K", "Ca"): 1, ("Ca", "NA"): 1}]


def test_nodes_named_like_labels(written):
    assert len(entries(written("node1 node2 5\nnode2 node3 6\n"))) == 2
    assert len(entries(written("start end 5\nmid lane 6\n"))) == 2
    assert entries(written("source,target\nsource,sink\n")) == {("source", "sink"): 1}
    found = readings_after_refusal(written("node1,node2\nnode3,node4\n"), line=1)
    assert list(map(len, found)) == [1, 2]


def test_a_short_first_row_of_names_is_no_title(written):
    for content in "New York,Rome,\nRome,Oslo,2\nOslo,Bern,3\n", "Oslo\nRome Oslo\nOslo Bern\n":
        with pytest.raises(gm.FileFormatError, match="line 1: expected"):
            gm.load(written(content))


def test_titles_and_rules_around_a_header_are_skipped(written):
    for top in (
        "Roads of Ohio\nto from km\n",
        "to  from  km\n--- ----  ---\n",
        "Roads\nto\tfrom\tkm\n",
    ):
        assert entries(written(top + "1 2 5\n1 3 7\n")) == {(2, 1): 5, (3, 1): 7}


@pytest.mark.parametrize("sep", ["\t", ","])
def test_an_empty_second_column_is_no_vector(path, sep):
    table = pl.DataFrame({"source": [3, 1, 2], "target": [None] * 3})
    table.write_csv(path, separator=sep)
    with pytest.raises(gm.FileFormatError, match="line 2: expected 2 fields"):
        gm.load(path)
    table.write_csv(path, separator=sep, include_header=False)
    assert readings_after_refusal(path, line=1) == [{(0,): 3, (1,): 1, (2,): 2}]


@pytest.mark.parametrize("row", [1, 400])
def test_an_empty_cell_does_not_move_the_next_one_up(path, row):
    table = frame([(n, n + 1, 2.5) for n in range(500)]).assign(timestamp=TIMES[0])
    table.loc[row, "weight"] = None
    for sep in "\t", " ":
        table.to_csv(path, sep=sep, index=False)
        with pytest.raises(gm.FileFormatError, match=f"line {row + 2}: "):
            gm.load(path)


def test_a_column_of_notes_may_be_mostly_empty(path):
    frame(NUMBERED).assign(note=[None, "see #3, %4", None, None, None]).to_csv(path, index=False)
    assert entries(path) == weighted(NUMBERED)
    table = frame(NUMBERED).assign(note="see #3")[["note", "source", "target", "weight"]]
    table.to_csv(path, index=False)
    assert entries(path) == weighted(NUMBERED)


def write_csv(path, rows, **dialect):
    with path.open("w", newline="") as file:
        csv.writer(file, **dialect).writerows(rows)


@pytest.mark.parametrize("name", MARKED)
@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("header", [[], [("source", "target", "weight")]])
@pytest.mark.parametrize("row", [0, 2, 4])
def test_a_name_that_starts_like_a_comment(path, name, delimiter, header, row):
    edges = [*NAMED[:row], (name, "rome", 4.0), *NAMED[row:]]
    for quoting in csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC:
        write_csv(path, header + edges, delimiter=delimiter, quoting=quoting)
        assert entries(path) == weighted(edges)
    write_csv(path, header + edges, delimiter=delimiter)
    found = readings_after_refusal(path, line=len(header) + row + 1)
    assert found[:2] == [weighted(edges), weighted(NAMED)]
    reverse = [(t, s, w) for s, t, w in edges]
    write_csv(path, header + reverse, delimiter=delimiter)
    assert entries(path) == weighted(reverse)


@pytest.mark.parametrize("header", ["", "source,target\n"])
def test_every_row_may_start_like_a_comment(written, header):
    path = written(header + "#a,#b\n#b,#c\n")
    found = readings_after_refusal(path, line=1 + bool(header), shape=(3, 3))
    assert found[0] == {("#a", "#b"): 1, ("#b", "#c"): 1}


def test_a_short_row_that_starts_like_a_comment_is_not_lost(written):
    with pytest.raises(gm.FileFormatError, match=r"line 3: .*comments=None"):
        gm.load(written("from,to,weight\na,b,1\n#c,a\nb,a,2\n"))


def test_a_tag_after_a_number_is_no_comment(written):
    assert entries(written("5 #tbt\n6 #tbt\n")) == {("5", "#tbt"): 1, ("6", "#tbt"): 1}


def test_a_doubtful_line_is_found_in_any_block(written, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 999)
    lines = [f"n{k},n{k + 1}" for k in range(2000)]
    lines[1500:1500] = ["# a note", "#tbt,n1"]
    found = readings_after_refusal(written("\n".join(lines)), line=1502)
    assert list(map(len, found)) == [2000, 2001]


@pytest.mark.parametrize(
    "comment",
    ["# a,b", "#", "####", "## more", "#the rest came later on", "// x y", '"# a, b",', "%%%% x"],
)
@pytest.mark.parametrize("sep", [",", " ", "\t"])
def test_a_comment_between_rows_is_skipped(written, comment, sep):
    for a, b, c in "abc", (1, 2, 3):
        path = written(f"from{sep}to\n{a}{sep}{b}\n{comment}\n{b}{sep}{c}\n")
        assert entries(path) == {(a, b): 1, (b, c): 1}


def test_a_row_of_numbers_can_be_commented_out(written):
    assert entries(written("1,2\n#2,3\n3,1\n")) == {(1, 2): 1, (3, 1): 1}


def test_the_marks_can_be_chosen(written):
    path = written("c a graph\n-- of two\n1 2 -- one\nc 5 6\n2 3\n")
    assert entries(path, comments=["c ", "--"]) == {(1, 2): 1, (2, 3): 1}
    assert len(entries(written("a,b\n%b,a\n#b,c\n"), comments="#")) == 2
    with pytest.raises(gm.FileFormatError, match="line 2"):
        gm.load(written("1 2\n# 2 3\n3 1\n"), comments=None)


@pytest.mark.parametrize("comments", ["", " ", "1", "-", True, [None], b"#", "#\n"])
def test_bad_marks(written, comments):
    with pytest.raises(gm.FileFormatError, match="comments must be"):
        gm.load(written("1 2\n"), comments=comments)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("gap", [" ", ", ", "\t"])
@pytest.mark.parametrize("marks", ["# ", "#", "% "])
def test_savetxt_puts_its_header_in_a_comment(path, delimiter, gap, marks):
    rows = [(n, t, s, w, TIMES[n]) for n, (s, t, w) in enumerate(NUMBERED)]
    header = "Trips\n" + gap.join(["index", "dst", "src", "weight", "time"])
    np.savetxt(path, rows, delimiter=delimiter, header=header, footer="end", comments=marks)
    assert entries(path) == entries(path, header=True) == weighted(NUMBERED)
    assert entries(path, columns=["src", "dst"]) == unweighted(NUMBERED)


def test_snap_headers(written):
    top = "# Directed graph: x.txt\n# Nodes: 3 Edges: 2\n"
    assert entries(written(top + "# ToNodeId\tFromNodeId\n1\t2\n1\t3\n")) == {(2, 1): 1, (3, 1): 1}
    for title in "Votes\n", "Who\tWhom\n":
        assert entries(written(title + "# ToNodeId\tFromNodeId\n1\t2\n")) == {(2, 1): 1}
    signed = written(top + "# FromNodeId\tToNodeId\tSign\n1\t2\t-1\n")
    assert entries(signed) == {(1, 2): -1}
    assert entries(written(f"# SRC DST UNIXTS\n1 2 {TIMES[0]}\n")) == {(1, 2): 1}
    assert entries(written("#to,from\nann,bob\n")) == {("bob", "ann"): 1}


@pytest.mark.parametrize(
    "prose",
    ["weight in kg", "edges over time", "source to target", "to and from", "Ohio, 2024, roads"],
)
def test_prose_is_no_header(written, prose):
    assert entries(written(f"# {prose}\n1 2 5\n1 3 7\n")) == {(1, 2): 5, (1, 3): 7}
