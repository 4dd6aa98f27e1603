"""Many operands, high ranks, huge extents and odd names cost only what their entries do."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm

HUGE = 10**12
ROWS, COLUMNS = [5, 5, 7, HUGE - 1], [7, HUGE - 1, 5, HUGE - 1]


def run_small(text, tensors, **options):
    return gm.run(text, tensors, memory_limit="100MB", **options)


def entries(tensor):
    coords, values = tensor.to_coords()
    return dict(zip(map(tuple, np.transpose(coords).tolist()), values.tolist(), strict=True))


def sparse_operands(count, shape=(30, 30)):
    return {
        f"A{k}": sp.random_array(shape, density=0.05, format="csr", rng=k) for k in range(count)
    }


def sum_of(operands):
    return "S[i,j] = " + " + ".join(f"{name}[i,j]" for name in operands)


@pytest.mark.parametrize("count", [30, 300])
def test_a_sum_of_many_sparse_operands(count):
    operands = sparse_operands(count)
    expected = sum(operands.values()).toarray()
    np.testing.assert_allclose(gm.run(sum_of(operands), operands).to_numpy(), expected)


def test_a_sum_of_tensors_with_many_sparse_levels_is_merged_two_at_a_time():
    rng = np.random.default_rng(0)
    dense = {name: 1.0 * (rng.random((9,) * 4) < 0.01) for name in "ABC"}
    tensors = {name: gm.tensor(x, format="csf") for name, x in dense.items()}
    program = gm.compile("S[i,j,k,l] = A[i,j,k,l] + B[i,j,k,l] + C[i,j,k,l]", tensors)
    assert str(program.physical_plan).count("loops") == 2
    np.testing.assert_array_equal(program(tensors).to_numpy(), sum(dense.values()))


def test_a_chain_of_a_hundred_matrices():
    rng = np.random.default_rng(0)
    operands = {f"P{k}": sp.csr_array(np.eye(8, dtype=int)[rng.permutation(8)]) for k in range(100)}
    text = "C[i0,i100] = " + " * ".join(f"P{k}[i{k},i{k + 1}]" for k in range(100))
    expected = np.linalg.multi_dot([P.toarray() for P in operands.values()])
    np.testing.assert_array_equal(gm.run(text, operands).to_numpy(), expected)


@pytest.mark.parametrize("step", ["x[i] + 1", "x[i] * x[i] + x[i]", "A[i,j] * x[j]", "x[i] ^ x[0]"])
def test_three_hundred_statements(step):
    A, x = np.array([[1, 2, 0], [0, 1, 1], [1, 0, 0]]), np.array([1, 2, 4])
    result = gm.run(f"x[i] = {step}\n" * 300, {"A": sp.csr_array(A), "x": x})
    for _ in range(300):
        x = eval(step.replace("A[i,j] * x[j]", "A @ x").replace("[i]", ""), {"A": A, "x": x})
    np.testing.assert_array_equal(result.to_numpy(), x)


def test_the_deepest_nesting():
    text = "y[i] = " + "abs(1 - " * 48 + "x[i]" + ")" * 48
    assert gm.run(text, {"x": np.array([0, 1, 50])}).to_numpy().tolist() == [0, 1, 2]


@pytest.mark.parametrize("passes", ["tuned", "stock"])
def test_rank_eight(passes):
    rng = np.random.default_rng(0)
    dense = rng.integers(1, 9, (3,) * 8) * (rng.random((3,) * 8) < 0.02)
    tensors = {"T": gm.tensor(dense, format="csf")}
    text = "R[h,b,c,d,e,f,g,a] = T[a,b,c,d,e,f,g,h] + 2 * T[h,g,f,e,d,c,b,a]"
    expected = (dense + 2 * dense.T).swapaxes(0, 7)
    np.testing.assert_array_equal(gm.run(text, tensors, passes=passes).to_numpy(), expected)
    result = gm.run("R[b,g] = max[a,c,d,e,f,h](T[a,b,c,d,e,f,g,h])", tensors, passes=passes)
    np.testing.assert_array_equal(result.to_numpy(), dense.max((0, 2, 3, 4, 5, 7)))


def test_the_highest_rank():
    T = np.arange(256.0).reshape((2,) * 8 + (1,) * 24)
    indices = ",".join(f"i{k}" for k in range(32))
    result = gm.run(f"R[{indices}] = T[{indices}] + 1", {"T": T})
    np.testing.assert_array_equal(result.to_numpy(), T + 1)


@pytest.mark.parametrize(
    ("text", "fill", "expected"),
    [
        ("y[j] = sum[i](A[i,j])", 0, {(5,): 3, (7,): 1, (HUGE - 1,): 6}),
        (
            "y[i] = sum[j](A[i,j] + 1)",
            HUGE,
            {(5,): HUGE + 3, (7,): HUGE + 3, (HUGE - 1,): HUGE + 4},
        ),
        ("y[i] = max[j](2 - A[i,j])", 2, {}),
        ("y[i] = prod[j](A[i,j] + 1)", 1, {(5,): 6, (7,): 4, (HUGE - 1,): 5}),
        ("y[i] = A[i,i]", 0, {(HUGE - 1,): 4}),
        ("y[i] = A[i,-1] * i", 0, {(5,): 10, (HUGE - 1,): 4 * (HUGE - 1)}),
        ("y[i] = argmax[j](A[i,j])", 0, {(5,): HUGE - 1, (7,): 5, (HUGE - 1,): HUGE - 1}),
        ("U[i,j] = A[i,j] * (i < j)", 0, {(5, 7): 1, (5, HUGE - 1): 2}),
        ("U[i,j] = where(i > j, A[i,j], 0)", 0, {(7, 5): 3}),
        ("B[i,j] = A[i,j] * A[j,i] + 1", 1, {(5, 7): 4, (7, 5): 4, (HUGE - 1, HUGE - 1): 17}),
        ("C[i,k] = sum[j](A[i,j] * A[j,k] * (i != k))", 0, {(5, HUGE - 1): 8, (7, HUGE - 1): 6}),
    ],
)
def test_extents_of_a_trillion(text, fill, expected):
    result = run_small(text, {"A": gm.from_coords([ROWS, COLUMNS], [1, 2, 3, 4], (HUGE, HUGE))})
    assert (result.fill_value, entries(result)) == (fill, expected)


def test_a_shape_whose_product_exceeds_int64():
    T = gm.from_coords([ROWS, COLUMNS, ROWS], [1.0, 2, 3, 4], (HUGE,) * 3)
    assert run_small("t = T[i,j,k] * T[k,j,i]", {"T": T}).item() == 30
    assert run_small("t = sum[i,j,k](exp(T[i,j,k]))", {"T": T}).item() == pytest.approx(1e36)
    assert run_small("t = min[i,j,k](T[i,j,k])", {"T": T}).item() == 0
    assert (
        run_small("t = sum[i,j,k](T[i,j,k] == 0)", {"T": T}).item() % 2**64 == (10**36 - 4) % 2**64
    )


def test_an_index_comparison_is_never_a_dense_mask():
    n = 300_000
    A = sp.random_array((n, n), density=2 / n, format="csr", rng=0)
    x = np.random.default_rng(0).integers(0, 5, n)
    upper = run_small("t = sum[i,j](A[i,j] * (i < j))", {"A": A})
    assert upper.item() == pytest.approx(sp.triu(A, 1).sum())
    assert run_small("t = sum[i,j](x[i] * x[j] * (i == j))", {"x": x}).item() == x @ x
    assert run_small("D[i,j] = x[i] * x[j] * (i == j)", {"x": x}).nnz == np.count_nonzero(x)


@pytest.mark.parametrize("name", ["é", "行列", "_", "func", "main", "sum", "i", "arg0", "n" * 400])
def test_a_name_stays_a_name(name, tmp_path):
    text = f"{name}[{name}] = {name}[{name},0] + sum[j]({name}[{name},j])"
    A = sp.csr_array([[1, 2], [0, 3]])
    result = gm.run(text, {name: A}, dump_dir=tmp_path / "dump")
    assert result.to_numpy().tolist() == [4, 3]
    assert {path.parent for path in tmp_path.rglob("*") if path.is_file()} == {tmp_path / "dump"}
    assert list(tmp_path.glob("dump/*.mlir"))


def test_a_deep_residual_network():
    W, x = np.eye(3) / 2, np.ones(3)
    text = "h[i] = x[i]\n" + "h[i] = sum[j](W[i,j] * (relu(h[j]) - x[j] + x[j]))\n" * 40
    assert gm.run(text, {"W": W, "x": x}).to_numpy() == pytest.approx(0.5**40)
