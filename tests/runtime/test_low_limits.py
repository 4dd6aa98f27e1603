"""A limit far below the need is refused after few slices, and the error names one that does."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.backends.mlir.slicing import sliced_run
from galley_mlir.backends.mlir.slicing.enough_memory import as_option
from galley_mlir.backends.mlir.slicing.survey import Surveyor
from galley_mlir.storage.memory import parse_bytes

SQUARE = "P[i,k] = sum[j](A[i,j] * A[j,k]); "
BOTH_WAYS = "s = sum[i,j](sqrt(A[i,j] + A[j,i]))"
GRAM = "G[i,k] = sum[j](A[i,j] * A[k,j]); s = sum[i,k](exp(G[i,k]))"


@pytest.fixture
def slices(monkeypatch):
    """The windows of the slices that are attempted."""
    windows, attempt = [], sliced_run.SlicedRun._at_once

    def counted(run, query, window):
        windows.append(window)
        return attempt(run, query, window)

    monkeypatch.setattr(sliced_run.SlicedRun, "_at_once", counted)
    return windows


def uniform(n, degree):
    return sp.random_array((n, n), density=degree / n, format="csr", rng=0)


def skewed(n, entries):
    coords = (n * np.random.default_rng(0).random((2, entries)) ** 3).astype(int)
    return sp.csr_array((np.ones(entries), tuple(coords)), (n, n))


def named_limit(error):
    return re.search(r"memory_limit='(\w+)' would do\.$", str(error))[1]


def both_ways(A):
    return (A + A.T).sqrt().sum()


TOO_MANY = {
    "a transposition": (BOTH_WAYS, lambda: uniform(5000, 40), 1000, both_ways),
    "skewed rows": (BOTH_WAYS, lambda: skewed(20_000, 200_000), 1000, both_ways),
    "a dense intermediate": (
        GRAM,
        lambda: np.random.default_rng(0).random((3000, 6)),
        300,
        lambda A: np.exp(A @ A.T).sum(),
    ),
    "slices within slices": (
        SQUARE + "s = sum[i,k](sqrt(P[i,k]))",
        lambda: uniform(20_000, 40),
        200_000,
        lambda A: (A @ A).sqrt().sum(),
    ),
}


@pytest.mark.parametrize("case", TOO_MANY)
def test_too_many_slices_are_refused_early_with_a_limit_that_takes_few(case, slices):
    program, make, limit, reference = TOO_MANY[case]
    A = make()
    with pytest.raises(gm.MemoryLimitError, match="so many slices") as caught:
        gm.run(program, {"A": A}, memory_limit=limit)
    assert len(slices) < 3000
    slices.clear()
    result = gm.run(program, {"A": A}, memory_limit=named_limit(caught.value))
    assert float(result) == pytest.approx(reference(A))
    assert len(slices) < 300


def test_a_refusal_tries_the_same_slices_each_time(slices):
    A, tried = gm.tensor(uniform(5000, 40)), []
    for _ in range(2):
        with pytest.raises(gm.MemoryLimitError, match="so many slices"):
            gm.run(BOTH_WAYS, {"A": A}, memory_limit=1000)
        tried.append(slices.copy())
        slices.clear()
    assert tried[0] == tried[1]


@pytest.mark.parametrize("format", [None, "dense", ("dense", "bytemap")])
@pytest.mark.parametrize("estimator", ["chain", "uniform"])
def test_the_named_limit_has_room_for_the_outputs(format, estimator):
    A = skewed(2000, 30_000)
    options = {"format": format, "estimator": estimator}
    with pytest.raises(gm.MemoryLimitError) as caught:
        gm.run(SQUARE, {"A": A}, memory_limit=100, **options)
    result = gm.run(SQUARE, {"A": A}, memory_limit=named_limit(caught.value), **options)
    assert result.nnz == (A @ A).nnz


def test_a_slow_start_is_no_reason_to_refuse(slices, monkeypatch):
    """The first rows go one to a slice, which at that pace would take too long."""
    block = sp.coo_array(np.random.default_rng(0).random((250, 250)))
    A = gm.from_coords(block.coords, block.data, (20_000, 20_000))
    surveys, survey = [], Surveyor._survey_agrees
    monkeypatch.setattr(Surveyor, "_survey_agrees", lambda *x: surveys.append(x) or survey(*x))
    assert float(gm.run(BOTH_WAYS, {"A": A}, memory_limit="60kB")) == pytest.approx(
        both_ways(block.tocsr())
    )
    assert surveys and len(slices) > 100


def test_a_loop_that_the_surveys_misjudge_ends_with_its_allowance(slices, monkeypatch):
    monkeypatch.setattr(sliced_run, "allowed_waste", lambda entries: 0.5)
    monkeypatch.setattr(Surveyor, "_survey_agrees", lambda *_: False)
    with pytest.raises(gm.MemoryLimitError, match="so many slices"):
        gm.run(BOTH_WAYS, {"A": uniform(5000, 40)}, memory_limit=1000)
    assert len(slices) < 4000


@pytest.mark.parametrize(
    ("size", "option"),
    [(1, "1MB"), (12_000_001, "13MB"), (991 * 10**6, "1GB"), (10**16, "10000TB")],
)
def test_a_limit_is_named_in_round_figures_that_parse(size, option):
    assert as_option(size) == repr(option) and parse_bytes(option) >= size
