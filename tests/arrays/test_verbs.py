"""Scans, sorts, top-k, quantiles, searches and groups, through the optimizer and kernels."""

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from tests.arrays import compositions, verb_cases
from tests.arrays.compositions import assert_matches

N = 10**12
A = np.array([[0.0, 3, 0, -1, 3], [0, 0, 0, 0, 0], [np.nan, 2, 0, 1, 0]])


def wide():
    """Three rows of so many columns that no machine holds them. One is empty, and one has a NaN."""
    return gm.from_coords([[0, 0, 0, 2], [5, 7, N - 1, 1]], [2.0, -1.0, 4.0, np.nan], (3, N))


@pytest.mark.parametrize("verb", verb_cases.VERBS)
def test_random_calls_match_numpy(verb):
    for seed in range(3):
        verb_cases.check(verb, seed, ("float64", "int64"), (3, 9))


@pytest.mark.parametrize("options", [{"threads": 3}, {"memory_limit": "3MB"}], ids=str)
def test_threads_and_a_memory_limit_change_no_result(options):
    rng = np.random.default_rng(0)
    S = scipy.sparse.random_array((1200, 60), density=0.1, rng=rng, format="csr")
    S.data = rng.integers(-3, 4, S.nnz).astype(float)
    keys = rng.integers(0, 50, 1200)

    def verbs(S, keys):
        P = S @ S.T
        return (
            *compositions.top_k(P, 4, 1, True),
            compositions.keep_top_k(P, 4, 0, False),
            np.median(P, axis=1),
            np.quantile(P, 0.99, axis=0),
            np.cumsum(P, axis=1).sum(axis=0),
            np.argsort(P, kind="stable")[:, -3:],
            np.nanvar(P, axis=1),
            np.bincount(keys, P.sum(axis=1)),
            np.searchsorted(np.sort(keys), keys),
        )

    found = verbs(gm.lazy(S), gm.lazy(keys))
    for lazy, expected in zip(found, verbs(S.toarray(), keys), strict=True):
        assert_matches(gm.compute(lazy, **options), expected)


def test_bincount_of_a_long_tensor_is_numpys():
    keys = np.arange(2**20 + 1) % 7
    weights = keys / 4
    for given in ((), (weights,), (gm.tensor(weights), 9)):
        found, wanted = np.bincount(gm.tensor(keys), *given), np.bincount(keys, *given)
        assert type(found) is np.ndarray and found.flags.writeable
        np.testing.assert_array_equal(found, wanted, strict=True)
    with pytest.raises(ValueError, match="negative"):
        np.bincount(gm.tensor(keys - 1))


def test_a_comparison_with_a_short_range_is_a_join():
    keys = np.arange(10**6) % 10
    totals = (gm.lazy(keys)[:, None] == np.arange(10)).T @ (keys * 0.5)
    assert "one-hot table" in str(gm.explain(totals))
    np.testing.assert_array_equal(gm.compute(totals).to_numpy(), np.bincount(keys, keys * 0.5))


def test_no_verb_visits_the_unstored_entries():
    x = gm.lazy(wide())

    def values(lazy):
        return gm.compute(lazy, memory_limit="10MB").to_numpy().tolist()

    assert gm.compute(np.sort(x)).to_coords()[0][1].tolist() == [0, N - 2, N - 1, N - 1]
    assert values(gm.top_k(x, 3)[1]) == [[N - 1, 5, 0], [0, 1, 2], [1, 0, 2]]
    assert values(np.argsort(x)[:, :2]) == [[7, 0], [0, 1], [0, 2]]
    assert values(np.argsort(x)[:, -1]) == [N - 1, N - 1, 1]
    assert values(np.argsort(x)[:, 1]) == [0, 1, 2]
    assert values(np.median(x[:2], axis=1)) == [0, 0]
    assert values(np.nanquantile(x, [0, 1.0], axis=1)) == [[-1, 0, 0], [4, 0, 0]]
    assert values(np.nanvar(x, axis=1) * N) == pytest.approx([21, 0, 0])
    assert values(np.nanargmax(x, axis=1)) == [N - 1, 0, 0]
    assert values(np.unique_counts(x).counts) == [1, 3 * N - 4, 1, 1, 1]
    assert values(np.histogram(x[:2], 5)[0]) == [1, 2 * N - 3, 0, 1, 1]
    assert gm.compute(np.isin(x, [0, 2, 9])).nnz == 3
    assert gm.compute(np.digitize(x, [0, 3])).nnz == 3


def test_top_k_takes_any_operand_and_the_options_of_run():
    for x in (A, A.tolist(), scipy.sparse.csc_array(A), gm.tensor(A)):
        values, indices = gm.top_k(x, np.int32(2), threads=1)
        assert_matches(values, [[3, 3], [0, 0], [np.nan, 2]])
        assert_matches(indices, [[1, 4], [0, 1], [0, 1]])
        assert values.fill_value == 0
    kept = gm.keep_top_k(A, gm.tensor(1), axis=0, largest=False, format="csc")
    assert kept.to_scipy().format == "csc"
    assert_matches(kept, np.minimum(np.nan_to_num(A), 0))


def test_the_k_of_keep_top_k_may_be_an_input_of_jit():
    keep = gm.jit(gm.keep_top_k)
    for k in (0, 2, 200):
        assert_matches(keep(A, np.uint8(k)), compositions.keep_top_k(A, k, -1, True))


def test_a_traced_k_of_top_k_is_refused_with_the_way_out():
    best = gm.jit(gm.top_k)
    with pytest.raises(gm.ProgramError, match=r"Pass int\(k\).*keep_top_k"):
        best(A, np.int64(2))
    assert_matches(best(A, 2)[1], [[1, 4], [0, 1], [0, 1]])


@pytest.mark.parametrize("key", [np.s_[:, -1], np.s_[:, -3], np.s_[:, 2], np.s_[-2], np.s_[0, -1]])
def test_one_place_of_an_argsort_keeps_the_order_of_ties(key):
    x = np.random.default_rng(0).choice([0, 0, 1, -1, np.nan], (12, 16))
    for axis in (0, 1):
        found = gm.compute(np.argsort(gm.lazy(x), axis)[key])
        assert_matches(found, np.argsort(x, axis, kind="stable")[key])


@pytest.mark.parametrize("weights", [None, np.zeros(0), np.zeros(0, np.float32)])
def test_a_bincount_of_no_keys_has_the_dtype_of_numpy(weights):
    keys = np.zeros(0, int)
    found, expected = (
        gm.compute(np.bincount(gm.lazy(keys), weights, 3)),
        np.bincount(keys, weights, 3),
    )
    np.testing.assert_array_equal(found.to_numpy(), expected, strict=True)


def test_the_producer_of_a_top_k_runs_once_and_explain_shows_the_sorts():
    S = gm.lazy(scipy.sparse.random_array((300, 300), density=0.02, rng=0))
    values, indices = gm.top_k(S @ S.T, 3)
    for analyze in (False, True):
        report = gm.explain(values + indices, analyze=analyze)
        steps = report.to_dict()["steps"]
        assert sum("sum[" in step["formula"] for step in steps) == 1
        assert [step["kind"] for step in steps].count("routine") == 2
        assert "none: a sort by NumPy" in str(report)


def test_a_sort_that_cannot_fit_is_refused():
    with pytest.raises(gm.MemoryLimitError):
        gm.compute(np.argsort(gm.lazy(wide())), memory_limit="1GB")


def test_numpy_still_gives_its_own_arrays_for_vectors_and_dense_tensors():
    ranks = gm.tensor(np.array([3, 0, 2, 0]), format="compressed")
    functions = (np.sort, np.argsort, np.cumsum, np.unique, np.bincount, np.add.accumulate)
    for function in functions:
        result = function(ranks)
        assert type(result) is np.ndarray and result.flags.writeable
        assert np.array_equal(result, function(ranks.to_numpy()))
    assert type(np.median(gm.tensor(np.eye(3)))) is np.float64
    assert_matches(ranks.cumsum(), [3, 3, 5, 5])
    assert_matches(ranks.__array_namespace__().argsort(ranks, descending=True), [0, 2, 1, 3])
    assert_matches(np.sort(gm.tensor(np.eye(3), format="csr")), np.sort(np.eye(3)))
    assert_matches(np.unique_counts(gm.tensor(np.eye(3), format="csr")).counts, [6, 3])


def test_what_numpy_refuses_for_a_vector_is_our_error():
    for function in (np.nanargmax, np.histogram, lambda x: np.quantile(x, 2)):
        with pytest.raises(gm.ProgramError):
            function(gm.tensor(np.full(2, np.nan)))


def test_under_jit_a_shape_that_depends_on_values_is_refused_with_the_way_out():
    keys = np.array([2, 0, 2])
    with pytest.raises(gm.ProgramError, match=r"x\[:, None\] == np.arange\(n\)"):
        gm.jit(np.bincount)(keys)
    with pytest.raises(gm.ProgramError, match="outside jit"):
        gm.jit(np.unique)(keys)
    assert_matches(gm.jit(lambda x: (x[:, None] == np.arange(3)).sum(axis=0))(keys), [1, 0, 2])
    assert_matches(gm.jit(np.quantile)(keys, 0.25), 1.0)
    assert_matches(gm.jit(lambda x: np.histogram(x, 2, (0, 2))[0])(keys), [1, 2])


def test_a_partition_has_its_place_right():
    x = gm.lazy(np.array([5, 1, 4, 2, 3]))
    assert np.partition(x, 2)[2].item() == 3
    assert sorted(np.asarray(x.argpartition(-2)[-2:])) == [0, 2]


def test_nanargmax_marks_a_row_without_numbers():
    assert_matches(gm.compute(np.nanargmax(gm.lazy([[np.nan] * 2, [np.nan, 1]]), 1)), [-1, 1])


def test_nanvar_loses_no_digits_to_a_large_mean():
    x = np.append(1e9 + np.arange(4.0), np.nan)
    assert np.nanvar(gm.lazy(x)).item() == 1.25


@pytest.mark.parametrize(
    "args", [(5,), (2, 9, 3), (4, -3, -2), (1,), (3, 4), (0,), (0.5, 3), (np.int32(3),)], ids=str
)
@pytest.mark.parametrize("dtype", [None, np.int8, np.float32])
def test_arange_is_numpys(args, dtype):
    xp = gm.lazy(A).__array_namespace__()
    assert_matches(gm.compute(xp.arange(*args, dtype=dtype)), np.arange(*args, dtype=dtype))


def test_a_zero_that_is_the_median_of_a_dense_array_does_not_annihilate_nan():
    middle = gm.compute(np.median(gm.lazy([[-1.0, 0, 1]] * 2), axis=1))
    assert_matches(middle * np.nan, [np.nan] * 2)


def test_a_range_of_integers_is_not_stored():
    assert gm.lazy(A).__array_namespace__().arange(3, 10**15, 2)[10**14].item() == 2 * 10**14 + 3


@pytest.mark.parametrize(
    ("code", "named"),
    [
        (lambda x: gm.top_k(x, -1), "negative"),
        (lambda x: gm.top_k(x, 1.5), "integer"),
        (lambda x: gm.top_k(x, 1, axis=2), "axis 2"),
        (lambda x: gm.top_k(x, 1, largest="no"), "largest"),
        (lambda x: gm.top_k(x * 1j, 1), "complex"),
        (lambda x: gm.keep_top_k(x, x.sum()), "integer"),
        (lambda x: gm.keep_top_k(x.sum(), 1), "dimensions"),
        (lambda x: np.sort(x, kind="fast"), "kind"),
        (lambda x: np.partition(x, 5), "kth"),
        (lambda x: np.quantile(x, 2), "range"),
        (lambda x: np.quantile(x, 0.5, method="weibull"), "linear"),
        (lambda x: np.searchsorted(x, 1), "vector"),
        (lambda x: np.unique(x, axis=0), "axis"),
        (lambda x: np.bincount(x[0]), "astype"),
        (lambda x: np.bincount(x[0].astype(int)), "negative"),
        (lambda x: np.digitize(x, [1, 3, 2]), "monotonic"),
        (lambda x: np.histogram(x), "finite"),
    ],
)
def test_a_bad_call_names_its_cause(code, named):
    with pytest.raises(gm.ProgramError, match=named):
        code(gm.lazy(A))
