"""Small graphs, and the two ways in which a file may be read correctly."""

import ast
import re

import pandas as pd
import pytest

import galley_mlir as gm

NUMBERED = [(4, 7, 2.5), (9, 4, 0.25), (4, 2, 8.0), (7, 9, -1.5), (2, 7, 3.75)]
NAMED = [
    ("oslo", "rome", 2.5),
    ("rome", "bern", 0.25),
    ("oslo", "kyiv", 8.0),
    ("kyiv", "rome", 1.5),
]
TIMES = [1_431_648_011, 1_431_650_307, 1_431_702_950, 1_431_702_988, 1_431_911_406]

_OPTION = re.compile(r"\b(\w+)=(\[[^\]]*\]|'[^']*'|True|False|None|\d+)")


def frame(edges, labels=("source", "target", "weight")):
    return pd.DataFrame([edge[: len(labels)] for edge in edges], columns=list(labels))


def weighted(edges):
    return {(source, target): weight for source, target, weight in edges}


def unweighted(edges):
    return {edge[:2]: 1 for edge in edges}


def entries(path, **options):
    """The value at each tuple of ids, as the file spells them."""
    tensor, names = gm.load(path, return_names=True, **options)
    coords, values = tensor.to_coords()
    names = names if isinstance(names, tuple) else [names] * tensor.ndim
    ids = [
        [listed[i] for i in column] if listed else column.tolist()
        for column, listed in zip(coords, names, strict=True)
    ]
    return dict(zip(zip(*ids, strict=True), values.tolist(), strict=True))


def offered_readings(path, error, **given):
    """What each option that the error spells out makes of the file."""
    readings = []
    for name, value in _OPTION.findall(str(error)):
        try:
            readings.append(entries(path, **given, **{name: ast.literal_eval(value)}))
        except gm.FileFormatError:
            continue
    return readings


def readings_after_refusal(path, line, **given):
    with pytest.raises(gm.FileFormatError, match=f"line {line}: ") as caught:
        gm.load(path, **given)
    return offered_readings(path, caught.value, **given)


def readings(path):
    """The one reading of a file that loads, or else those that its error offers."""
    try:
        return [entries(path)]
    except gm.FileFormatError as error:
        assert re.search(r"line \d+: ", str(error))
        return offered_readings(path, error)
