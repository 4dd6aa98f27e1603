"""A compiled program can be sent to another process."""

import pickle

import numpy as np

import galley_mlir as gm


def test_a_program_keeps_its_tensors_and_options():
    tensors = {"A": gm.tensor(2 * np.eye(3), format="csr"), "x": np.ones(3)}
    program = gm.compile("y[i] = A[i,j] * x[j]", tensors, outputs=["y"])
    loaded = pickle.loads(pickle.dumps(program))
    np.testing.assert_array_equal(loaded(x=np.arange(3.0))["y"], [0, 2, 4])
