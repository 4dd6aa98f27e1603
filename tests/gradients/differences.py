"""Gradients by central differences of a function on NumPy's own arrays."""

import numpy as np
import scipy.sparse as sp


def dense(x):
    return x.toarray() if sp.issparse(x) else np.asarray(x)


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


def sparse(*shape, density=0.5, seed=0):
    return sp.random_array(shape, density=density, format="csr", rng=seed)


def differences(function, args, position, step=1e-6):
    """By one argument, and at its stored entries if it is sparse."""
    x, arrays = args[position], [np.array(dense(x)) for x in args]
    gradient, own = np.zeros(np.shape(x)), arrays[position]
    for place in zip(*x.tocoo().coords, strict=True) if sp.issparse(x) else np.ndindex(own.shape):
        middle = own[place].copy()
        for sign in (1, -1):
            own[place] = middle + sign * step
            gradient[place] += sign * float(function(*arrays)) / (2 * step)
        own[place] = middle
    return gradient


def assert_close(got, expected, tolerance=1e-6):
    assert np.shape(got) == np.shape(expected)
    np.testing.assert_allclose(dense(got), expected, rtol=tolerance, atol=tolerance)
