"""Plans on disk: a plan that is found there is the one that planning would give."""

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from galley_mlir.backends.mlir import physical_plans, prepare
from galley_mlir.driver import parse, plan_stage
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.runtime.jit import disk_cache, keys
from galley_mlir.runtime.kept import entry
from galley_mlir.runtime.kept.spelling import Spelling, UnspeltError
from galley_mlir.stats import ChainEstimator
from tests.runtime import processes

rng = np.random.default_rng(0)
A = scipy.sparse.random_array((1500, 1500), density=0.002, format="csr", rng=0)
x = rng.random(1500) + 0.5
TENSORS = {"A": A, "x": x, "c": rng.integers(0, 9, 3000), "d": rng.integers(0, 9, 3000)}
TWICE = "y[i] = sum[j,k](A[i,j] * A[j,k] * x[k])"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GALLEY_MLIR_CACHE_DIR", str(tmp_path))
    return tmp_path


def anew(text, tensors=TENSORS, **options):
    """Run as a new process would. It gives the result's bits, and how many plans were made."""
    caches = parse.PARSED, plan_stage.OPTIMIZED, prepare._PREPARED, physical_plans._SCHEDULED
    for each in caches:
        each.clear()
    before = COUNTERS.logical_plans + COUNTERS.physical_plans
    result = gm.run(text, tensors, **options)
    made = COUNTERS.logical_plans + COUNTERS.physical_plans - before
    return np.asarray(result).tobytes(), made


def change_each_plan(cache, change):
    """Give each entry other contents, under a good checksum."""
    for path in cache.rglob("*.plan"):
        changed = change(disk_cache.read(path.stem, disk_cache.PLANS))
        disk_cache.write(path.stem, changed, disk_cache.PLANS)


@pytest.mark.parametrize(
    "text",
    [
        TWICE,
        "y[i] = max[j](x[i] * x[j])",
        "P[i,j] = A[i,j] / sum[k](A[i,k])\ny[j] = max[i](P[i,j])",
        "y[j] = sum[i]((A[i,j] - x[j]) ** 2)",
        "y[i] = cumsum[i](x[i])",
        "y = sum[p,q](c[p] == d[q])",
    ],
)
def test_a_second_process_plans_nothing_and_gets_the_same_bits(text):
    bits, made = anew(text)
    assert made and anew(text) == (bits, 0)


def test_a_real_second_process_does_so_under_another_hash_seed(monkeypatch):
    code = """
    A, w = random_tensor((300, 200), 1500), np.ones(200)
    step = gm.jit(lambda A, w: w - 0.1 * (A.T @ np.tanh(A @ w)))
    for _ in range(3):
        w = step(A, w)
    report(made=COUNTERS.logical_plans + COUNTERS.physical_plans, bits=w.to_numpy().tobytes().hex())
    """
    monkeypatch.setenv("PYTHONHASHSEED", "1")
    first = processes.run(code)
    monkeypatch.setenv("PYTHONHASHSEED", "2")
    assert first["made"] and processes.run(code) == first | {"made": 0}


def test_other_statistics_or_facts_get_their_own_plans():
    skewed = scipy.sparse.csr_array((A.data, (np.arange(A.nnz) // 1500, np.arange(A.nnz) % 1500)))
    skewed.resize(A.shape)
    text = "y[i] = max[j](x[i] * x[j]) + sum[j,k](A[i,j] * A[j,k])"
    inputs = [TENSORS, TENSORS | {"A": skewed}, TENSORS | {"x": x - 1}]
    results = [anew(text, each) for each in inputs]
    assert all(made for _, made in results)
    assert [anew(text, each) for each in inputs] == [(bits, 0) for bits, _ in results]
    assert anew(text, TENSORS | {"x": x * 1000})[1] == 0


def test_the_key_covers_options_and_source(monkeypatch):
    anew(TWICE)
    assert anew(TWICE, search="greedy")[1] and anew(TWICE, estimator="uniform")[1]
    monkeypatch.setattr(keys, "source_digest", lambda: b"another version")
    assert anew(TWICE)[1]


def test_the_key_covers_a_users_operator():
    text = "y[i] = sum[j](A[i,j] * kept_operator(x[j]))"
    for factor in (2, 3):
        gm.define_operator("kept_operator", (lambda k: lambda a: a * k)(factor))
        bits, made = anew(text)
        np.testing.assert_allclose(np.frombuffer(bits), A @ (x * factor))
        assert made and anew(text) == (bits, 0)


def test_nothing_is_kept_for_a_users_estimator(cache):
    class Mine(ChainEstimator):
        pass

    anew(TWICE, estimator=Mine())
    assert not list(cache.rglob("*.plan"))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text[: len(text) // 2],
        lambda text: b"\xff\t[",
        lambda text: text.partition(b"\t")[0] + b'\t{"eval":["1"]}',
        lambda text: text.partition(b"\t")[0] + b"\t" + b"[" * 10**5,
        lambda text: text.replace(b'"multiply"', b'"unknown"'),
        lambda text: text.replace(b'"A"', b'"B"'),
        lambda text: text.replace(b"1500", b"1501"),
        lambda text: text.replace(b'"iterate"', b'"locate"').replace(b'"<f8"', b'"<f4"', 1),
    ],
    ids="short junk foreign deep operator name extent form".split(),
)
def test_a_faulty_plan_is_made_again_and_replaced(cache, change):
    anew(TWICE)
    disk_cache.clear()
    expected = anew(TWICE)
    change_each_plan(cache, change)
    assert anew(TWICE) == expected
    assert anew(TWICE) == (expected[0], 0)


def test_a_plan_that_others_can_write_is_not_read(cache):
    anew(TWICE)
    disk_cache.clear()
    expected = anew(TWICE)
    for path in cache.rglob("*.plan"):
        path.chmod(0o666)
    assert anew(TWICE) == expected


def test_an_entry_holds_a_bounded_number_of_plans(cache, monkeypatch):
    monkeypatch.setattr(entry, "MOST_PLANS", 2)
    for zeros in range(4):
        anew(TWICE, TENSORS | {"x": x * (np.arange(1500) >= zeros)})
    assert max(path.read_bytes()[32:].count(b"\n") for path in cache.rglob("*.plan")) == 1


def test_only_the_ir_is_written_to_be_read():
    for foreign in (object(), np.ones(2), np.dtype(object), COUNTERS):
        with pytest.raises(UnspeltError):
            Spelling().write_readable((foreign,))
    values = (np.float32(-0.0), np.complex128(1j), np.True_, float("inf"), 2**70, "µ\t\n")
    assert repr(Spelling().read(Spelling().write_readable(values))) == repr(values)
