"""The inline `exp`, `log`, `log1p` and `tanh` against NumPy in a wider type."""

import numpy as np
import pytest

import galley_mlir as gm


def arguments(dtype):
    random, info = np.random.default_rng(0), np.finfo(dtype)
    every_size = np.exp2(random.uniform(info.minexp - info.nmant, info.maxexp - 1, 20_000))
    edges = [0, 1, np.inf, np.nan, info.max, info.tiny, info.smallest_subnormal]
    ranges = [random.uniform(0, high, 20_000) for high in (2, 25, 800)]
    sizes = np.concatenate([every_size, edges, *ranges, 1 + random.normal(0, 1e-4, 2000)])
    return np.concatenate([sizes, -sizes]).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("name", "units"), [("exp", 1.5), ("log", 1.5), ("log1p", 2.5), ("tanh", 3.5)]
)
def test_accuracy_and_special_values(name, units, dtype):
    x = arguments(dtype)
    result = gm.run(f"y[i] = {name}(x[i])", {"x": x}).to_numpy()
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(x.astype(np.longdouble))
        rounded = exact.astype(dtype)
    ordinary = np.isfinite(rounded) & (x != 0)
    np.testing.assert_array_equal(result[~ordinary], rounded[~ordinary])
    errors = np.abs(result[ordinary] - exact[ordinary]) / np.spacing(np.abs(rounded[ordinary]))
    assert errors.max() <= units
    assert (np.signbit(result) == np.signbit(rounded))[~np.isnan(rounded)].all()
