"""Each physical choice is made unforced, takes effect, and gives the right entries."""

import numpy as np
import pytest

import galley_mlir as gm
from tests.physical.inputs import VAST, check, dense, entries_of, sparse

A, B = (sparse(1000, 1000, entries=5000, seed=seed) for seed in (1, 2))
H = sparse(VAST, VAST, entries=5000, pool=2000)

FORMATS = {
    ("dense", "dense"): ("ij,jk->ik", A, dense(1000, 8)),
    ("dense", "compressed"): ("ij,j->ij", A, dense(1000)),
    ("compressed", "compressed"): ("ij,ij->ij", H, H),
    ("dense", "bytemap"): ("ij,jk->ik", A, B),
    ("hash",): ("i,ij->j", sparse(VAST, entries=20, pool=2000), H),
}

PROTOCOLS = {
    "locate": ("ij,j->i", A, dense(1000)),
    "iterate": ("ij,ij->ij", A, A),
    "scatter": ("ij,jk,ik->", *[sparse(300, 300, entries=3000).to_scipy()] * 3),
    "search": ("i,ij->j", sparse(VAST, entries=5, pool=2000), H),
    "hash": (
        "ij,j->i",
        sparse(VAST, VAST, entries=30_000, pool=50_000),
        sparse(VAST, entries=30_000, seed=1, pool=50_000),
    ),
    "bytemap": (
        "ij,ij->",
        sparse(500, 500, entries=1000),
        sparse(500, 500, entries=30_000, seed=1, format=("dense", "bytemap")),
    ),
    "test": ("ij,jk->ik", sparse(40, 300, entries=100).to_numpy(), sparse(300, 300, entries=900)),
}


@pytest.mark.parametrize("levels", FORMATS, ids="-".join)
def test_result_format(levels):
    result, _ = check(*FORMATS[levels])
    assert result.format.levels == levels


def test_a_product_at_vast_extents_is_hashed():
    assert check("ij,jk->ik", H, H)[0].format.levels[-1] == "hash"


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_protocol(protocol):
    assert f"::{protocol}" in check(*PROTOCOLS[protocol])[1]


@pytest.mark.parametrize(
    "case", [*FORMATS.values(), PROTOCOLS["scatter"], PROTOCOLS["bytemap"]], ids=lambda x: x[0]
)
def test_stock_passes_give_the_same_entries(case):
    check(*case, passes="stock")


@pytest.mark.parametrize("threads", [1, 2])
def test_a_hash_result_outgrows_its_first_table(threads):
    """One row has nearly all of the result, which no mean foretells."""
    rng = np.random.default_rng(0)
    rows = np.r_[np.zeros(100, int), 1:3000] * 10**8
    left = gm.from_coords([rows, np.r_[:100, 100:3099]], 1, (VAST, 4000))
    inner = np.r_[np.repeat(np.arange(100), 200), 100:3099]
    right = gm.from_coords([inner, rng.integers(0, VAST, len(inner))], 2, (4000, VAST))
    result, _ = check("ij,jk->ik", left, right, threads=threads)
    assert result.format.levels[-1] == "hash"


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "csf", "dense", ("hash", "bytemap")])
def test_a_format_that_is_asked_for_is_given(format):
    small = sparse(60, 60, entries=200)
    result, _ = check("ij,jk->ik", small, small, format=format)
    assert result.format == gm.tensor(small, format=format).format


def test_the_loop_order_follows_a_raw_matrix():
    x = dense(1000)
    assert "loops i, j" in check("ij,j->i", A.to_scipy(format="csr"), x)[1]
    assert "loops j, i" in check("ij,j->i", A.to_scipy(format="csc"), x)[1]


def test_a_repeated_query_runs_one_kernel():
    program = "s = sum[i](sqrt(sum[j](A[i,j] * B[i,j])) + tanh(sum[k](B[i,k] * A[i,k])))"
    report = gm.explain(program, {"A": A, "B": B}, analyze=True).to_dict()
    assert sum("A" in step["reads"] and step["kind"] == "kernel" for step in report["steps"]) == 1
    rows = (A.to_scipy() * B.to_scipy()).sum(1)
    expected = (np.sqrt(rows) + np.tanh(rows)).sum()
    assert float(gm.run(program, {"A": A, "B": B})) == pytest.approx(expected)


def test_queries_that_differ_in_a_constant_or_an_operand_are_not_merged():
    program = "a[i] = sum[j](max(A[i,j], 3)); b[i] = sum[j](max(A[i,j], 4));"
    program += "c[i] = sum[j](max(B[i,j], 3))"
    results = gm.run(program, {"A": A, "B": B}, outputs=list("abc"))
    for name, (tensor, floor) in zip("abc", [(A, 3), (A, 4), (B, 3)], strict=True):
        expected = np.maximum(tensor.to_numpy(), floor).sum(1)
        np.testing.assert_array_equal(results[name].to_numpy(), expected)


def test_an_intermediate_is_planned_on_its_real_size():
    """The two masks are disjoint but for one entry, which no statistic foretells."""
    n = 4000
    u = gm.from_coords([np.r_[0:n:2]], 1, (n,))
    v = gm.from_coords([np.r_[0, 1:n:2]], 1, (n,))
    M = sparse(n, n, entries=40_000)
    program = "w[i] = u[i] * v[i]; y[j] = sum[i](w[i] * M[i,j])"
    compiled = gm.compile(program, {"u": u, "v": v, "M": M}, outputs=["w", "y"])
    y = compiled()["y"]
    assert compiled.physical_plan.endswith("write (j: dense)") and not y.format.is_dense
    assert entries_of(y) == {(j,): x for (i, j), x in entries_of(M).items() if i == 0}


@pytest.mark.parametrize(("extent", "width"), [(2**31 - 1, 32), (2**31 + 1, 64)])
def test_indices_are_as_narrow_as_fits(extent, width):
    T = gm.from_coords([[0, 0, 2], [5, extent - 1, extent - 1]], [1, 2, 3], (3, extent))
    program = gm.compile("C[i,j] = T[i,j] * (j + 1)", {"T": T})
    assert f"crdWidth = {width}" in program.mlir and f"crdWidth = {96 - width}" not in program.mlir
    last = extent - 1
    assert entries_of(program()) == {(0, 5): 6, (0, last): 2 * extent, (2, last): 3 * extent}


def test_operands_may_differ_in_index_width():
    wide = B.to_scipy()
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    check("ij,jk->ik", A.to_scipy(), wide)
    check("ij,ji->i", A.to_scipy(), wide)


def test_one_kernel_serves_other_sizes_and_names(new_kernels):
    check("ij,j->i", sparse(2000, 3000, entries=12_000), dense(3000))
    kernels = new_kernels()
    for n in (2001, 5000, 16_000):
        M, v = sparse(n, n + 7, entries=6 * n), dense(n + 7)
        w = gm.run("w[a] = sum[b](M[a,b] * v[b])", {"M": M, "v": v})
        np.testing.assert_array_equal(w.to_numpy(), M.to_scipy() @ v)
    assert not kernels


def test_a_mask_of_dense_masks_is_dense_however_few_entries_it_has():
    few, many = np.arange(50_000) % 401 == 0, np.arange(50_000) % 3 > 0
    listed = gm.from_coords(few.nonzero(), True, few.shape)
    spread = gm.run("y[i] = x[i] & x[i]", {"x": listed}, format="dense")
    result = gm.run("m[i] = few[i] & ~many[i]", {"few": spread, "many": many})
    assert result.format.levels == ("dense",)
    np.testing.assert_array_equal(result.to_numpy(), few & ~many)
