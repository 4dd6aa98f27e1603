"""Ids that are the same number in different spellings are not merged on a guess."""

import csv

import pytest

import galley_mlir as gm
from galley_mlir.io.text import blocks
from galley_mlir.io.text.dialect import Dialect
from galley_mlir.io.text.padded_ids import may_have_padded_ids
from tests.io.edge_lists import entries, frame, readings_after_refusal

pytestmark = pytest.mark.usefixtures("any_size")


@pytest.mark.parametrize(("one", "other"), [("007", "7"), ("7", "07"), ("07", "007"), ("+7", "7")])
@pytest.mark.parametrize("sep", [",", ";", "\t", " ", "|"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC])
def test_two_spellings_are_asked_about(path, one, other, sep, quoting):
    table = frame([(one, "3", 2), ("3", other, 5)]).assign(note=f"a{sep} b c")
    table[["note", "source", "target", "weight"]].to_csv(path, sep=sep, quoting=quoting)
    assert readings_after_refusal(path, line=3) == [
        {(one, "3"): 2, ("3", other): 5},
        {(7, 3): 2, (3, 7): 5},
    ]


def test_the_spellings_may_be_in_different_blocks(written, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 999)
    lines = [f"{n} {n + 1}" for n in range(3000)]
    lines[2500:2500] = ["# a note", "07 9"]
    assert (
        list(map(len, readings_after_refusal(written("\n".join(lines)), line=2502))) == [3001] * 2
    )


def test_ids_that_collide_with_nothing_are_numbers(written):
    assert entries(written("007,010\n010,123\n5,007\n")) == {(7, 10): 1, (10, 123): 1, (5, 7): 1}
    assert entries(written("3.0,04\n3,04\n")) == {(3, 4): 2}
    assert entries(written("7,1,07\n1,7,7\n")) == {(7, 1): 7, (1, 7): 7}
    assert entries(written("07,7,1,2\n")) == {(7, 7, 1): 2}
    assert gm.load(written("01 1 2\n1 1 3\n", "a.tns")).item() == 5


@pytest.mark.parametrize("line", ["0,10,0.05", "1,2,1e-05", "1,2,1.0e+00", "1,2,2024-01-05 09:05"])
def test_other_zeros_cost_no_second_reading(line):
    assert not may_have_padded_ids(f"{line}\n{line}".encode(), Dialect(",", ",", ".", True), 1)
