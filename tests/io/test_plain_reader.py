"""The compiled reader gives Python's value of each number, or leaves the block to the others."""

import random
from decimal import Decimal

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.io.text import plain_reader, table
from galley_mlir.io.text.columns import Column, Holds
from galley_mlir.io.text.dialect import Dialect
from galley_mlir.io.text.untidy_reader import read_untidy

SPACES = Dialect(None, " ", ".", True)
ENTRY = (Holds.INDEX, Holds.INTEGER, Holds.REAL)


def columns_of(kinds):
    return [Column(position, holds, "value") for position, holds in enumerate(kinds)]


def read(text, *kinds, dialect=SPACES):
    arrays = plain_reader.read_plain(text.encode(), dialect, len(kinds), columns_of(kinds))
    return arrays and [array.tolist() for array in arrays]


@pytest.mark.parametrize("spelling", ["{!r}", "{:.18e}", "{:.16E}", "{:.5g}", "{:.0e}"])
def test_reals_of_every_size_are_rounded_as_python_does(spelling):
    rng = np.random.default_rng(0)
    numbers = rng.standard_normal(20_000) * 10.0 ** rng.uniform(-300, 300, 20_000)
    numbers = numbers[(abs(numbers) < 1e15) | (abs(numbers) > 1e25)]  # ties lie between
    cells = [spelling.format(x) for x in [0.0, -0.0, 0.5, 1.0, 1e-4 / 3, *numbers.tolist()]]
    (values,) = read("\n".join(cells), Holds.REAL)
    assert [x.hex() for x in values] == [float(cell).hex() for cell in cells]


def test_reals_beside_the_middle_of_two_doubles():
    rng = random.Random(0)
    given_up = 0
    for _ in range(3000):
        low = rng.random() * 10.0 ** rng.randint(-30, 30)
        middle = (Decimal(low) + Decimal(np.nextafter(low, np.inf))) / 2
        cell = f"{middle:.18e}"
        values = read(cell, Holds.REAL)
        given_up += values is None
        assert values in (None, [[float(cell)]])
    assert given_up < 300


@pytest.mark.parametrize("digits", range(1, 20))
def test_integers_of_every_length(digits):
    number = int("9223372036854775807"[:digits])
    assert read(f"{number} -{number} 0", *[Holds.INTEGER] * 3) == [[number], [-number], [0]]
    assert read(f"0{number}", Holds.INTEGER) is None


@pytest.mark.parametrize("padded", ["007", "+7"])
def test_a_padded_id_is_met_with_or_without_it(padded, tmp_path, monkeypatch):
    (tmp_path / "graph.txt").write_text("7 1\n" * 5000 + f"{padded} 2\n")
    for least in (0, 2**40):
        monkeypatch.setattr(table, "WORTH_COMPILING", least)
        with pytest.raises(gm.FileFormatError, match="5001"):
            gm.load(tmp_path / "graph.txt")


@pytest.mark.parametrize(
    "cell",
    "9007199254740993 1e400 1e-320 1.8e308 1e99999999999999999999 0.12345678901234567891 1.5D+02 "
    "1.5-100 1..5 1.2.3 --1 - 1e 1e+ 1e5.5 0x10 1,5 nan 1_0 \u0661".split(),
)
def test_it_gives_up_on_a_real_that_is_not_plain(cell):
    assert read(f"1\n{cell}\n2\n", Holds.REAL) is None


@pytest.mark.parametrize(
    "line",
    ["9223372036854775808 1 1", "18446744073709551617 1 1", "1.0 1 1", "1 1", "1 1 1 1", "1 1 1\0"],
)
def test_it_gives_up_on_a_line_that_is_not_plain(line):
    assert read(f"1 1 1\n{line}", *ENTRY) is None


def test_gaps_line_ends_and_decimal_marks():
    expected = [[1, 3], [-2, 4], [0.5, 6.0]]
    assert read("\n  1\t -2   0.5 \r\n\r\n3 4 6.\r", *ENTRY) == expected
    assert read("1;-2;0,5\n3;4;6", *ENTRY, dialect=Dialect(";", ";", ",", True)) == expected
    assert read("1\t\t-2\t0.5", *ENTRY, dialect=Dialect("\t", "\t", ".", True)) is None
    assert read("\n\n", *ENTRY) == [[], [], []]


@pytest.mark.parametrize("dialect", [SPACES, Dialect(",", ",", ".", True)])
def test_whatever_it_takes_the_forgiving_reader_reads_alike(dialect):
    rng, taken = random.Random(0), 0
    for _ in range(2000):
        text = list("12 -345 6.75e-3\n9 10 -11\n".replace(" ", dialect.usual_gap))
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(text))
            text[place : place + rng.randint(0, 1)] = rng.choice(["", *"019.-+eE \t,\n\r/:é\0"])
        if values := read("".join(text), *ENTRY, dialect=dialect):
            taken += 1
            expected = read_untidy("".join(text).encode(), dialect, 3, columns_of(ENTRY), set())
            assert values == [array.tolist() for array in expected]
    assert taken > 50


def test_a_large_file_loads_where_nothing_can_be_compiled(tmp_path, monkeypatch):
    def refuse(*_):
        raise gm.BackendError("MLIR is missing")

    monkeypatch.setattr(table, "WORTH_COMPILING", 0)
    monkeypatch.setattr(plain_reader, "helper_address", refuse)
    monkeypatch.setattr(plain_reader, "_scanner", plain_reader._scanner.__wrapped__)
    (tmp_path / "graph.txt").write_text("0 1 2.5\n")
    assert gm.load(tmp_path / "graph.txt").to_numpy().tolist() == [[0, 2.5], [0, 0]]
