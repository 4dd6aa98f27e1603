import os
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import Phase, assume, given, settings

import galley_mlir as gm
from galley_mlir.backends.duckdb.database import Database
from galley_mlir.backends.duckdb.session import Session
from tests.programs import Language, cases, check
from tests.programs.inputs import DTYPES

duckdb = pytest.importorskip("duckdb")

HUGE = 10**12
MONOID = {"commutative": True, "associative": True}


def run(program, options=None, **tensors):
    return gm.run(program, tensors, backend="duckdb", **(options or {}))


def huge_matrix(values=(2.0, 3.0, 5.0), fill_value=0):
    coords = [[0, 0, HUGE - 1], [1, HUGE - 1, 1]]
    return gm.from_coords(coords, np.array(values), (HUGE, HUGE), fill_value)


@settings(max_examples=int(os.environ.get("GALLEY_MLIR_PROGRAMS", "100")), phases=[Phase.generate])
@given(cases(Language(dtypes=tuple(t for t in DTYPES if np.dtype(t).kind != "c"))))
def test_random_programs_match_the_reference(case):
    assume("1j" not in case.text)
    check(case.with_options(backend="duckdb"))


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        ("t = sum[i,j](A[i,j] + A[j,i])", 20),
        ("t = sum[i,j](A[i,j] * (u[i] + u[j] + 1))", 2 * 8 + 3 * 8 + 5),
        ("t = sum[i,j](A[i,j] * (i < j))", 5),
        ("t = sum[i,j](where(i < j, A[i,j], 2 * A[j,i]))", 5 + 10),
        ("t = sum[i,j](A[i,j] + 1)", 1e24),
        ("t = min[i](max[j](A[i,j]))", 0),
        ("s = sum[i,j](A[i,j]); t = max[i,j](A[i,j] / s)", 0.5),
        ("t = sum[i,j,k](A[i,j] * (A[j,k] + A[k,j]))", 2 * 7 + 3 * 8 + 5 * 7),
    ],
)
def test_only_stored_entries_are_visited(program, expected):
    u = gm.from_coords([[0]], np.array([7.0]), (HUGE,))
    assert run(program, A=huge_matrix(), u=u).item() == pytest.approx(expected)


def test_fills_pass_through_each_step():
    result = run("B[i,k] = min[j](A[i,j] + A[j,k])", A=huge_matrix(fill_value=np.inf))
    coords, values = result.to_coords()
    assert (result.fill_value, np.ravel(coords).tolist(), values.tolist()) == (np.inf, [0, 1], [8])


def test_a_nan_fill_does_not_reach_a_full_row():
    matrix = gm.from_coords([[0, 0, 1], [0, 1, 0]], np.array([1.0, 2, 3]), (2, 2), np.nan)
    np.testing.assert_array_equal(run("y[i] = sum[j](A[i,j])", A=matrix), [3, np.nan])


def test_an_unstored_zero_annihilates_nan():
    dense, sparse = np.array([[np.nan, 1], [2, 3]]), sp.csr_array([[0.0, 0], [0, 1]])
    assert run("C[i,k] = A[i,j] * B[j,k]", A=dense, B=sparse).to_numpy().tolist() == [
        [0, 1],
        [0, 3],
    ]
    assert run("t = prod[i,j](A[i,j] * B[j,i])", A=dense, B=sparse).item() == 0


@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
def test_integers_wrap_around(dtype):
    x = np.array([2**62 + 1, 2**62 + 3, 2**63 - 1, 7], dtype)
    assert run("t = sum[i](x[i])", x=x).item() == x.sum()
    assert run("t = prod[i](x[i])", x=x).item() == x.prod()
    np.testing.assert_array_equal(run("y[i] = x[i] * x[i] - x[i]", x=x), x * x - x)
    np.testing.assert_array_equal(run("y[i] = x[i] + 5 > 9", x=x), x + 5 > 9)


def test_a_users_aggregate_needs_no_identity():
    gm.define_operator("shifted", lambda a, b: a + b + 1, **MONOID)
    result = run("y[i] = shifted[j](A[i,j])", A=huge_matrix((2, 3, 5)))
    assert result.fill_value == HUGE - 1
    assert result.to_coords()[1].tolist() == [HUGE + 4, HUGE + 4]


def test_a_users_aggregate_may_use_a_value_many_times():
    def soft_maximum(a, b):
        larger = np.maximum(a, b)
        return larger + np.log(np.exp(a - larger) + np.exp(b - larger))

    gm.define_operator("soft", soft_maximum, identity=-np.inf, **MONOID)
    matrix = sp.random_array((20, 30), density=0.3, rng=0, dtype=np.float32)
    expected = np.logaddexp.reduce(matrix.toarray(), axis=1)
    np.testing.assert_allclose(run("y[i] = soft[j](A[i,j])", A=matrix), expected, rtol=1e-5)


def test_deep_and_wide_expressions():
    x = np.array([0.5, -2.0, 0.0])
    text, expected = "x[i]", x
    for _ in range(40):
        text, expected = f"log1p(abs({text}))", np.log1p(abs(expected))
    np.testing.assert_allclose(run(f"y[i] = {text}", x=x), expected)
    vectors = {f"x{k}": sp.coo_array(([k + 1], ([k % 7],)), (9,)) for k in range(60)}
    total = run("y[i] = " + " + ".join(f"{name}[i]" for name in vectors), **vectors)
    np.testing.assert_array_equal(total, sum(vector.toarray() for vector in vectors.values()))


def test_names_are_never_sql():
    tensors = {"select": np.array([1, 2]), "SELECT": np.array([3, 4]), "größe": np.array([5, 6])}
    assert run("table = sum[v](select[v] * SELECT[v] * größe[v])", **tensors).item() == 63


def test_complex_numbers_are_refused_by_name_before_any_work(monkeypatch):
    monkeypatch.delattr(Database, "run")
    gm.define_operator("turned", lambda x: abs(x * 1j))
    programs = ["y[i] = abs(z[i])", "y[i] = x[i] * 1j", "y[i] = turned(x[i])"]
    for program in (*programs, "w[i] = x[i] + 1; y[i] = real(w[0] * z[i])"):
        with pytest.raises(gm.BackendError, match="complex128"):
            run(program, x=np.ones(2), z=np.ones(2, complex))


def test_the_dumped_sql_gives_the_result(tmp_path):
    program = "d[i] = sqrt(sum[j](A[i,j])); t = sum[i,j](A[i,j] * d[i] * d[j])"
    result = run(program, {"dump_dir": tmp_path}, A=np.array([[0.0, 4], [9, 0]]))
    sql = (tmp_path / "physical_plan.txt").read_text()
    with duckdb.connect() as connection:
        connection.execute("CREATE TABLE A_0 AS FROM (VALUES (0, 1, 4.0), (1, 0, 9)) t(c0, c1, v)")
        connection.execute(sql)
        last = re.findall(r"CREATE TEMP TABLE (\w+)", sql)[-1]
        assert connection.execute(f"FROM {last}").fetchall() == [(result.item(),)] == [(78,)]


def test_explain_shows_the_sql_and_what_it_took():
    tensors = {"A": sp.eye_array(7)}
    report = gm.explain("C[i,k] = A[i,j] * A[j,k]", tensors, analyze=True, backend="duckdb")
    assert "GROUP BY" in str(report)
    assert report.to_dict()["steps"][-1]["actual"]["entries"] == 7


def test_an_intermediate_larger_than_the_memory_limit_spills(monkeypatch):
    spilled, release = [], Session.release

    def watched(session, names):
        spilled.append(sum(x.stat().st_size for x in Path(session._database.folder).iterdir()))
        release(session, names)

    monkeypatch.setattr(Session, "release", watched)
    x = np.random.default_rng(0).random(1300)
    program = "P[i,j] = sum[k](sqrt(x[i] * x[j] + z[k])); t = max[i,j](P[i,j] - sqrt(P[j,i]))"
    result = run(program, {"memory_limit": "60MB", "threads": 1}, x=x, z=np.array([0.0, 1]))
    corner = x.max() + np.sqrt(x.max() ** 2 + 1)
    assert result.item() == pytest.approx(corner - np.sqrt(corner))
    assert max(spilled) > 0


@pytest.mark.filterwarnings("ignore::galley_mlir.PerformanceWarning")
def test_what_cannot_fit_is_a_memory_error_and_the_next_call_works():
    with pytest.raises(gm.MemoryLimitError):
        run("P[i,j] = x[i] * x[j]", {"memory_limit": "20MB"}, x=np.ones(1000))
    with pytest.raises(gm.MemoryLimitError):
        run("y[i] = sum[j](A[i,j]) + i", A=huge_matrix())
    assert run("t = sum[i](x[i])", x=np.ones(3)).item() == 3


@pytest.mark.filterwarnings("ignore::galley_mlir.PerformanceWarning")
def test_ctrl_c_stops_a_query_and_the_next_call_works():
    run("t = sum[i](x[i])", x=np.ones(3))
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            run("t = sum[i,j](sin(x[i] * x[j]))", x=np.arange(1e6))
    finally:
        timer.cancel()
    assert run("t = sum[i](x[i])", x=np.ones(3)).item() == 3


def test_calls_on_several_threads_do_not_meet():
    with ThreadPoolExecutor(4) as pool:
        totals = pool.map(lambda n: run("t = sum[i](x[i])", x=np.ones(n)).item(), range(12))
    assert list(totals) == list(range(12))
