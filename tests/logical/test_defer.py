"""A function of a lookup is computed once a key, where that pays and keeps the result."""

from dataclasses import replace

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.ir.formats import COMPRESSED, DENSE, Format
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.stats import key_repeats
from tests.logical.planning import dense, lines, plan, run_both_ways
from tests.logical.test_plans import ITEMS, SELF_JOIN, STAR
from tests.stats.patterns import described

RANDOM = np.random.default_rng(0)
ROWS = Format((DENSE, COMPRESSED), (0, 1))
NETWORK = "H[a,b,h] = relu(sum[j](X[a,b,j] * W[j,h]))\ny[a,b] = sigmoid(sum[h](H[a,b,h] * w[h]))"


def one_hot(rows, *extents):
    table = np.zeros((9, *extents))
    table[(np.arange(rows), *(RANDOM.integers(0, x, rows) for x in extents))] = 1
    return table


INPUTS = {
    "F": one_hot(9, 4),
    "B": one_hot(9, 4).astype(bool),
    "G": one_hot(6, 4),
    "L": one_hot(9, 4, 4),
    "E": RANDOM.integers(-4, 5, (4, 4)).astype(float),
    "w": np.array([2.0, -3, 5, -1]),
    "r": np.arange(9.0),
}
FORMATS = {"F": ROWS, "B": ROWS, "L": Format((DENSE, COMPRESSED, COMPRESSED), (0, 1, 2))}


@pytest.mark.parametrize(
    "lookup",
    [
        "sum[s](F[i,s] * E[s,k])",
        "sum[s](B[i,s] * E[s,k])",
        "sum[s](G[i,s] * E[s,k])",
        "sum[s,j](G[i,s] * E[s,j] * E[j,k])",
        "sum[s](F[i,s] * B[i,s] * E[s,k])",
        "sum[s](F[i,s] * E[s,k] * r[i])",
        "sum[s](F[i,s] * F[m,s] * E[s,k])",
        "sum[s,m](F[i,s] * F[m,s] * E[s,k])",
        "sum[s,p](L[i,s,p] * (E[s,k] + E[p,k]))",
        "sum[s](L[i,s,k] * w[s])",
        "sum[s,t,p](L[i,s,p] * L[m,t,p] * (E[s,k] - E[k,t] + w[p]))",
    ],
)
def test_the_meaning_is_kept(lookup, monkeypatch):
    monkeypatch.setattr(Catalog, "cheaper", lambda self, usual, other: other)
    rows = "i,m" if "[m," in lookup and ",m]" not in lookup else "i"
    for function in [
        "sum[k](relu({}) * w[k])",
        "sum[k](cos({}) * w[k])",
        "max[k](relu({}) - w[k])",
        "min[k](abs({}))",
        "sum[k](relu({} + w[k]) * r[i])",
        "sum[k]({} > 1) // 2",
        "any[k]({} == 0)",
        "any[k]({} > 0)",
    ]:
        text = f"R[{rows}] = {function.format(lookup)}"
        used = {name: x for name, x in INPUTS.items() if f"{name}[" in text}
        lookups = {name: lambda: 3.0 for name in used if name in "FBGL"}
        formats = {name: x for name, x in FORMATS.items() if name in used}
        expected, found, chosen = run_both_ways(text, used, ["R"], 1, 0, formats, lookups=lookups)
        assert found[0].dtype == expected[0].dtype
        np.testing.assert_allclose(found[0] * 1, expected[0] * 1, atol=1e-9, err_msg=str(chosen))


def test_a_layer_runs_on_the_embeddings_and_not_on_the_rows():
    tensors = {"L": replace(described((ITEMS, 1000), ITEMS, (1, 9000)), format=ROWS)}
    tensors |= {"E": dense(1000, 64), "w": dense(64)}
    text = "y[i] = sum[k](relu(sum[s](L[i,s] * E[s,k]) + w[k]) * w[k])"
    assert lines(text, tensors, lookups={"L": lambda: 6000.0}) == [
        "$1[s] = sum[k](relu(E[s,k] + w[k]) * w[k])",
        "y[i] = sum[s](L[i,s] * $1[s])",
    ]


@pytest.mark.parametrize(("repeats", "widest"), [(1.0, 3), (8.0, 2)])
def test_a_network_over_pairs_runs_on_their_keys_if_those_repeat(repeats, widest):
    chosen = plan(SELF_JOIN + NETWORK, STAR | {"w": dense(25)}, lookups={"L": lambda: repeats})
    assert max(len(query.shape) for query in chosen.queries if ITEMS in query.shape) == widest


def test_a_deferred_plan_is_not_reused_for_other_values_or_layouts():
    rows, keys = np.arange(100_000), RANDOM.integers(0, 50, 100_000)
    dense_inputs = {"E": RANDOM.normal(size=(50, 16)), "w": RANDOM.normal(size=16)}
    table = gm.from_coords([rows, keys], 1.0, (len(rows), 50))
    text = "y[i] = sum[k](cos(sum[s](L[i,s] * E[s,k])) * w[k])"
    program = gm.compile(text, {"L": table, **dense_inputs})
    assert program.logical_plan.endswith("y[i] = sum[s](L[i,s] * $1[s])")
    paired = gm.from_coords([rows // 2 * 2, (rows + keys[0]) % 50], 1.0, table.shape)
    doubled = gm.from_coords([rows, keys], 2.0, table.shape)
    for other in (table, doubled, paired, gm.tensor(paired, format="coo")):
        expected = np.cos(other.to_scipy() @ dense_inputs["E"]) @ dense_inputs["w"]
        np.testing.assert_allclose(program(L=other).to_numpy(), expected, atol=1e-12)


@pytest.mark.parametrize(("choices", "low", "high"), [(4, 6, 9), (1000, 1, 1.1)])
def test_repeats_are_estimated_from_a_sample(choices, low, high):
    rows, parts = 150_000, 5000
    part = RANDOM.integers(0, parts, rows)
    supplier = (part + RANDOM.integers(0, choices, rows)) % 1000
    table = gm.from_coords([np.arange(rows), supplier, part], 1.0, (rows, 1000, parts))
    assert low <= key_repeats(table._storage) <= high
