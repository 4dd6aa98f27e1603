"""The plans that the optimizer chooses for the paper's examples and for everyday programs."""

import itertools
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from galley_mlir.ir.expr import accesses
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.logical import cost_as_written, optimize
from galley_mlir.logical.analysis.terms import depth, reads_tensors
from tests.logical.planning import arguments, dense, lines, plan, within
from tests.stats.patterns import described

N = 1_000_000
SPARSE = described((N, N), 5 * N)
VECTOR = dense(N)
FACTOR = dense(N, 16)
ALS = "loss = sum[i,j]((X[i,j] - u[i] * v[j]) ** 2)"
ALS_TENSORS = {"X": SPARSE, "u": VECTOR, "v": VECTOR}
LINEAR = 1e10
"""A plan that costs less than this does no work for each of the N * N pairs."""


def matrix(nnz, **options):
    return described((2000, 2000), nnz, **options)


def reads(query):
    return sorted(access.name for access in accesses(query.body))


@pytest.mark.parametrize("search", ["exact", "greedy"])
@pytest.mark.parametrize("estimator", ["chain", "uniform"])
@pytest.mark.parametrize(("sparsest", "first"), [("A", ["A", "B"]), ("C", ["B", "C"])])
def test_a_matrix_chain_starts_at_its_sparse_end(search, estimator, sparsest, first):
    tensors = dict.fromkeys("ABC", matrix(400_000)) | {sparsest: matrix(400)}
    chosen = plan("E[i,l] = A[i,j] * B[j,k] * C[k,l]", tensors, search=search, estimator=estimator)
    assert [reads(query) for query in chosen.queries[:-1]] == [first]


def test_a_partly_filled_intermediate_is_not_priced_as_both_dense_and_sparse():
    # Left to right takes 88 million products. Right to left takes 150 million, or 800 if dense.
    full = matrix(400_000, largest=(260, 260))
    chosen = plan(
        "E[i,l] = A[i,j] * B[j,k] * C[k,l]",
        {"A": full, "B": full, "C": matrix(4000, largest=(9, 9))},
    )
    assert reads(chosen.queries[0]) == ["A", "B"]


def test_the_sum_of_a_chain_multiplies_no_matrices():
    chosen = plan("s = A[i,j] * B[j,k] * C[k,l]", dict.fromkeys("ABC", matrix(400_000)))
    assert all(len(query.indices + query.reduced) <= 2 for query in chosen.queries)


def test_exact_search_finds_what_greedy_misses():
    text = "E[i0,i5] = " + " * ".join(f"A{k}[i{k},i{k + 1}]" for k in range(5))
    gains = []
    for extents in np.random.default_rng(0).integers(10, 3000, (10, 6)).tolist():
        tensors = {f"A{k}": dense(*pair) for k, pair in enumerate(itertools.pairwise(extents))}
        gains.append(plan(text, tensors, search="greedy").cost / plan(text, tensors).cost)
    assert min(gains) >= 1
    assert max(gains) > 1.1


@pytest.mark.parametrize(
    "text",
    [
        ALS,
        "loss = sum[i,j]((X[i,j] - u[i] * v[j]) * (X[i,j] - u[i] * v[j]))",
        "loss = sum[i,j]((X[i,j] - sum[k](U[i,k] * V[j,k])) ** 2)",
        "R[i,j] = X[i,j] - sum[k](U[i,k] * V[j,k]); loss = sum[i,j](R[i,j] * R[i,j])",
        "R[i,j] = X[i,j] - u[i] * v[j]; E[i,j] = R[i,j] * R[i,j]; loss = sum[i,j](E[i,j]) / 2",
        "loss = sum[i,j]((X[i,j] - u[i] * v[j]) ** 3)",
    ],
)
@pytest.mark.parametrize("dtypes", ["ddd", "fff", "lll", "iii", "idd", "?ff"])
def test_the_als_loss_is_linear_in_the_entries(text, dtypes):
    x, u, v = map(np.dtype, dtypes)
    tensors = {"X": described((N, N), 5 * N, dtype=x)}
    tensors |= {"u": dense(N, dtype=u), "U": dense(N, 16, dtype=u)}
    tensors |= {"v": dense(N, dtype=v), "V": dense(N, 16, dtype=v)}
    assert plan(text, tensors).cost < LINEAR


def test_a_square_stays_where_expanding_is_forbidden_unsound_or_no_gain():
    kept = ["loss = sum[i,j](square(X[i,j] - u[i] * v[j]))"]
    assert lines(ALS, ALS_TENSORS, distribute=False) == kept
    assert lines(ALS, ALS_TENSORS | {"u": within(VECTOR, 0, np.inf)}) == kept
    assert lines(ALS, {"X": dense(999, 999), "u": dense(999), "v": dense(999)}) == kept


def test_values_are_read_only_when_a_cheaper_plan_hangs_on_them():
    def scanned(text, tensors):
        names = set()
        plan(text, tensors, scanned=names)
        return names

    assert scanned(ALS, ALS_TENSORS) == {"X", "u", "v"}
    assert not scanned(ALS, {"X": dense(999, 999), "u": dense(999), "v": dense(999)})
    for body in ["sum[j](X[i,j] * sum[k](X[j,k] * u[k]))", "min[j](X[i,j] * 2)"]:
        assert not scanned(f"y[i] = {body}", ALS_TENSORS)


def test_equal_queries_are_computed_once():
    text = (
        "a[i] = sum[j](X[i,j] * u[j]); b[k] = exp(sum[l](u[l] * X[k,l])); c = sum[i](a[i] * b[i])"
    )
    chosen = plan(text, ALS_TENSORS, outputs=["a", "b"])
    assert [reads(query) for query in chosen.queries] == [["X", "u"], ["a"]]


def test_a_transposed_repeat_is_read_transposed():
    text = "P[i,k] = X[i,j] * Y[j,k]; Q[k,i] = Y[j,k] * X[i,j]"
    assert lines(text, {"X": SPARSE, "Y": SPARSE}, outputs=["P", "Q"])[1] == "Q[k,i] = P[i,k]"


@pytest.mark.parametrize(
    "text",
    [
        "S[i,j] = A[i,j] * sum[k](U[i,k] * V[j,k])",
        "t = A[i,j] * A[j,k] * A[i,k]",
        "t = sum[i,j,k](B[i,j] & B[j,k] & B[i,k] & (i < j) & (j < k))",
        "M[i,r] = T[i,j,k] * U[j,r] * V[k,r]",
        "y[i] = any[j](B[i,j] & f[j]) & ~seen[i]",
        "C[i,k] = sum[j](A[i,j] * A[j,k] * (i != k))",
    ],
)
def test_one_query_where_an_intermediate_would_not_pay(text):
    few = described((N,), 10, dtype=bool)
    tensors = {"A": SPARSE, "B": described((N, N), 5 * N, dtype=bool), "U": FACTOR, "V": FACTOR}
    tensors |= {"T": described((N, N, N), 5 * N), "f": few, "seen": few}
    assert len(plan(text, tensors).queries) == 1


@pytest.mark.parametrize(
    "body",
    [
        "A[i,j] * exp(S[i,j])",
        "where(A[i,j] > 0, S[i,j], -inf)",
        "where(A[i,j] == 0, 0, tanh(S[i,j]))",
        "A[i,j] / (1 + abs(S[i,j]))",
        "A[i,j] * max[d](U[i,d] + U[j,d])",
        "S[i,j] + W[i,j]",
    ],
)
def test_a_mask_reaches_through_blocking_functions(body):
    weights = within(described((N, N), N, fill=-np.inf), -np.inf, 1)
    text = f"S[i,j] = sum[d](U[i,d] * U[j,d]); E[i,j] = {body}"
    assert plan(text, {"A": SPARSE, "U": FACTOR, "W": weights}).cost < LINEAR


def test_a_sum_passes_through_plus_with_the_extent_and_stops_at_sigmoid():
    tensors = {"u": VECTOR, "v": dense(5000)}
    assert lines("s = sum[i,j](u[i] + v[j])", tensors)[-1] == "s = 5000.0 * $1 + 1000000.0 * $2"
    assert len(lines("s = sum[i,j](sigmoid(u[i] + v[j]))", tensors)) == 1


@pytest.mark.parametrize(
    ("over", "times", "summary", "reordered"),
    [
        ("min", "{} + {} + {}", within(described((N, N), N, fill=np.inf), -1, np.inf), True),
        ("min", "{} + {} + {}", within(described((N, N), N, fill=np.inf), -np.inf, np.inf), False),
        ("max", "min({}, {}, {})", SPARSE, True),
        ("any", "{} & {} & {}", described((N, N), N, dtype=bool), True),
        ("max", "{} * {} * {}", SPARSE, True),
        ("max", "{} * {} * {}", within(SPARSE, -1, 1), False),
        ("max", "{} * {} * {}", within(described((N, N), N, dtype=np.int8), 0, 5), True),
        ("max", "{} * {} * {}", within(described((N, N), N, dtype=np.int8), 0, 6), False),
    ],
)
def test_other_semirings_are_reordered_where_sound(over, times, summary, reordered):
    summary = replace(summary, nnz=50 * N, degrees=Degrees((N, N), (50, 50), (50, 50)))
    text = f"y[i] = {over}[j,k,l]({times.format('A[i,j]', 'A[j,k]', 'A[k,l]')})"
    assert len(lines(text, {"A": summary})) == (3 if reordered else 1)


@pytest.mark.parametrize(
    "text",
    [
        "t = sum[i,j](exp(X[i,j]) * u[i])",
        "t = max[i,j](X[i,j] + u[i])",
        "y[i] = sum[j](exp(X[i,j]) * few[i])",
        "y[i] = sum[j](exp(X[i,j]) * v[j])",
        "y[i] = sum[j]((X[i,j] == 0) * v[j])",
        "t = sum[i,j](sigmoid(X[i,j]) * u[i] * v[j])",
    ],
)
def test_a_fill_that_is_not_zero_is_never_visited(text):
    assert plan(text, ALS_TENSORS | {"few": described((N,), N // 10)}).cost < LINEAR


def test_a_fill_is_not_shifted_where_expanding_is_forbidden_or_unsound():
    text = "y[i] = sum[j](exp(X[i,j]) * v[j])"
    assert lines(text, ALS_TENSORS, distribute=False) == [text]
    assert lines(text, ALS_TENSORS | {"v": within(VECTOR, 0, np.inf)}) == [text]


def test_a_costly_function_of_a_vector_is_stored():
    assert lines("y[i] = sum[j](X[i,j] * exp(u[j]))", ALS_TENSORS)[0] == "$1[j] = exp(u[j])"


def test_an_index_comparison_is_never_stored():
    text = "s = sum[i,j]((i < j) * X[i,j]) + sum[i,j]((i != j) * X[i,j] * u[i])"
    chosen = plan(text, ALS_TENSORS)
    assert all(reads_tensors(query.body) and not query.indices for query in chosen.queries)


ITEMS = 6_000_000
STAR = {
    "L": replace(
        described((ITEMS, 10_000, 200_000), ITEMS),
        degrees=Degrees((ITEMS, 10_000, 200_000), (1, 700, 57), (20, 1, 1)),
    ),
    "S": described((10_000, 139), 20_000, (2, 10_000)),
    "P": described((200_000, 139), 1_000_000, (5, 200_000)),
    "theta": dense(139),
    "W": dense(139, 25),
}
STAR_JOIN = "X[i,j] = sum[s,p](L[i,s,p] * (S[s,j] + P[p,j]))\n"
SELF_JOIN = "X[a,b,j] = sum[s,r,p](L[a,s,p] * L[b,r,p] * (S[s,j] + S[r,j] + P[p,j]))\n"


def test_the_papers_logistic_regression():
    assert lines(STAR_JOIN + "y[i] = sigmoid(sum[j](X[i,j] * theta[j]))", STAR) == [
        "$1[s] = sum[j](S[s,j] * theta[j])",
        "$2[p] = sum[j](P[p,j] * theta[j])",
        "$3[i] = sum[s,p](L[i,s,p] * ($1[s] + $2[p]))",
        "y[i] = sigmoid($3[i])",
    ]


def test_a_layer_over_the_self_join_takes_one_pass_over_the_pairs():
    chosen = plan(SELF_JOIN + "H[a,b,h] = sum[j](X[a,b,j] * W[j,h])", STAR)
    assert [reads(query) for query in chosen.queries[:-1]] == [["S", "W"], ["P", "W"]]


def test_covariance_over_the_self_join_stores_no_pairs():
    given = arguments(SELF_JOIN + "C[j,k] = X[a,b,j] * X[a,b,k]", STAR)
    chosen = optimize(**given)
    assert all(query.shape.count(ITEMS) < 2 for query in chosen.queries)
    assert chosen.cost < cost_as_written(**given) / 10


def passes_over_the_items(chosen):
    return sum("L" in reads(query) for query in chosen.queries)


@pytest.mark.parametrize(
    ("program", "passes"),
    [
        (STAR_JOIN + "C[j,k] = X[i,j] * X[i,k]", 3),
        (SELF_JOIN + "C[j,k] = X[a,b,j] * X[a,b,k]", 5),
    ],
)
def test_a_covariance_never_joins_the_fact_table_with_itself(program, passes):
    chosen = plan(program, STAR, singletons={"L": (1, 2)})
    assert passes_over_the_items(chosen) <= passes
    for query in chosen.queries:
        assert ITEMS not in query.shape
        assert len({access for access in accesses(query.body) if access.name == "L"}) <= 1


@pytest.mark.parametrize(("keys", "is_stored"), [(10_000, True), (150_000, False)])
def test_rows_are_summed_by_key_only_into_a_result_that_the_cache_holds(keys, is_stored):
    degrees = Degrees((ITEMS, keys, 200_000), (1, 2 * ITEMS // keys, 57), (20, 1, 1))
    tensors = STAR | {
        "L": replace(described((ITEMS, keys, 200_000), ITEMS), degrees=degrees),
        "S": described((keys, 139), 3 * keys, (3, keys)),
    }
    chosen = plan("C[j,k] = L[i,s,p] * S[s,j] * P[p,k]", tensors, singletons={"L": (1, 2)})
    assert any(keys in query.shape for query in chosen.queries) == is_stored
    assert not any(200_000 in query.shape for query in chosen.queries)


def test_a_gradient_is_summed_by_key_before_it_meets_the_features():
    text = "r[i] = sum[j](X[i,j] * theta[j]) - t[i]; g[j] = sum[i](X[i,j] * r[i])"
    chosen = plan(STAR_JOIN + text, STAR | {"t": dense(ITEMS)}, singletons={"L": (1, 2)})
    assert not any(
        {"L", "S"} <= set(reads(x)) or {"L", "P"} <= set(reads(x)) for x in chosen.queries
    )


def test_a_long_sum_is_split_into_queries_of_one_form():
    tensors = {f"A{k}": described((N, N), N) for k in range(31)}
    chosen = plan("B[i,j] = " + " + ".join(f"{name}[i,j]" for name in tensors), tensors)
    assert [len(reads(query)) for query in chosen.queries] == [3] * 15


@pytest.mark.parametrize("step", ["B[i] + B[i]", "sin(B[i])", "sum[j](X[i,j] * B[j]) + B[i]"])
def test_long_programs_stay_small_and_shallow(step):
    chosen = plan("B[i] = u[i]\n" + f"B[i] = {step}\n" * 300, ALS_TENSORS)
    assert len(chosen.queries) <= 601
    assert max(depth(query.body) for query in chosen.queries) <= 100


def pattern_program(vertices):
    edges = [(a, (a + step) % vertices) for a in range(vertices) for step in (1, 3)]
    factors = [f"A[v{a},v{b}]" for a, b in edges] + [f"l{a}[v{a}]" for a in range(vertices)]
    labels = {f"l{a}": described((3000,), 20 + 30 * a) for a in range(vertices)}
    return "c = " + " * ".join(factors), {"A": described((3000, 3000), 25_000, (160, 160))} | labels


def test_plans_do_not_depend_on_string_hashes(pytestconfig):
    script = (
        "from tests.logical.test_plans import *\n"
        "print(plan(*pattern_program(9)))\n"
        "print(plan(SELF_JOIN + 'C[j,k] = X[a,b,j] * X[a,b,k]', STAR))"
    )
    texts = {
        subprocess.check_output(
            [sys.executable, "-c", script],
            cwd=pytestconfig.rootpath,
            env={**os.environ, "PYTHONHASHSEED": seed},
        )
        for seed in "123"
    }
    assert len(texts) == 1


@pytest.mark.parametrize(
    "body",
    ["u[i] + (v[i] - w[i])", "u[i] - (v[i] - w[i])", "u[i] - (v[i] + w[i])", "-(u[i] - v[i])"],
)
def test_a_difference_in_parentheses_cancels_first(body):
    assert lines(f"y[i] = {body}", dict.fromkeys("uvw", VECTOR)) == [f"y[i] = {body}"]


def test_large_integers_are_not_rounded_before_they_cancel():
    text = "s = sum[i,j]((u[i] - v[j]) * 0.5)"
    small = within(dense(N, dtype=np.int64), 0, 1000)
    assert plan(text, {"u": small, "v": small}).cost < LINEAR
    assert len(lines(text, dict.fromkeys("uv", within(small, 2**60, 2**61)))) == 1


@pytest.mark.parametrize(
    ("opening", "levels"),
    [("sin(", 98), ("relu(k[i] - ", 48), ("sum[i](u[i] * ", 48), ("max[i](k[i] / ", 48)],
)
def test_the_deepest_nesting_is_planned(opening, levels):
    text = f"y[i] = u[i] * {opening * levels}u[i]{')' * levels}"
    assert plan(text, {"u": VECTOR, "k": dense(N, dtype=np.int8)}).queries[-1].name == "y"
