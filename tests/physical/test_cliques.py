"""A clique's inner loops test several scattered fibers under one branch."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm

PAIRS = list(itertools.combinations("abcd", 2))
FACTORS = " * ".join(f"{x.upper()}{y.upper()}[{x},{y}]" for x, y in PAIRS)


def edges(seed, dtype, weighted):
    random = np.random.default_rng(seed)
    weights = random.integers(1, 5, (50, 50)) if weighted else 1
    return ((random.random((50, 50)) < 0.15) * weights).astype(dtype)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", [np.int64, np.float64])
@pytest.mark.parametrize(("op", "kept"), [("sum", ""), ("sum", "ac"), ("max", "d")])
def test_cliques_of_six_different_graphs(op, kept, dtype, weighted):
    dense = {(x + y).upper(): edges(k, dtype, weighted) for k, (x, y) in enumerate(PAIRS)}
    reduced = [x for x in "abcd" if x not in kept]
    head = f"t[{','.join(kept)}]" if kept else "t"
    program = f"{head} = {op}[{','.join(reduced)}]({FACTORS})"
    tensors = {name: gm.tensor(sp.csr_array(x)) for name, x in dense.items()}
    assert str(gm.explain(program, tensors)).count("scattered") >= 3

    products = np.einsum(",".join(map("".join, PAIRS)) + "->abcd", *dense.values())
    expected = getattr(products, op)(axis=tuple(map("abcd".index, reduced)))
    assert expected.any()
    np.testing.assert_array_equal(gm.run(program, tensors).to_numpy(), expected)
