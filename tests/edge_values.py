"""Values at the edges of each dtype, and every signature of an operator."""

import itertools

import numpy as np

DTYPES = [np.dtype(code) for code in "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split()]


def edge_values(dtype):
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind in "iu":
        info = np.iinfo(dtype)
        near = [info.min, info.min + 1, info.max - 1, info.max, info.max // 2 + 1]
        small = [-7, -2, -1, 0, 1, 2, 3, 7, 8, 31, 32, 63, 64, 100]
        return np.array(sorted({n for n in near + small if n >= info.min}), dtype)
    if dtype.kind == "f":
        info = np.finfo(dtype)
        sizes = [0, info.smallest_subnormal, 1e-20, 1e-6, 0.1, 0.5, 1, 1.5, 2, 2.5, 3, 7, 30, 300]
        sizes += [800, 2.0**31, 2.0**40, 2.0**63, 1e30, info.max, np.inf]
        return np.array([*sizes, *(-float(size) for size in sizes), np.nan], dtype)
    parts = [0.0, -0.0, 1e-6, 0.5, 1, -1, 2, 3, -2.5, 30, np.inf, -np.inf, np.nan]
    return np.array([complex(x, y) for x in parts for y in parts], dtype)


def edge_grid(dtypes):
    """One array for each dtype. Together they hold every combination of edge values."""
    return [axis.ravel().copy() for axis in np.meshgrid(*map(edge_values, dtypes))]


def signatures(op, dtypes=DTYPES):
    found = {}
    for types in itertools.product(dtypes, repeat=op.arity):
        try:
            found[op.signature(types)] = None
        except TypeError:
            continue
    return list(found)


def assert_same_values(actual, expected, arguments, ulps=0):
    """Equal but for `ulps` of rounding. A complex number's parts share their error."""
    assert actual.dtype == expected.dtype
    with np.errstate(all="ignore"):
        if expected.dtype.kind in "fc":
            info = np.finfo(expected.dtype)
            parts = [(actual.real, expected.real), (actual.imag, expected.imag)]
            size = np.maximum(*(np.where(np.isfinite(e), abs(e), 0) for _, e in parts))
            slack = ulps * (info.eps * size + info.smallest_subnormal)
            good = np.logical_and(
                *((a == e) | (np.isnan(a) & np.isnan(e)) | (abs(a - e) <= slack) for a, e in parts)
            )
        else:
            good = actual == expected
    wrong = [
        f"{[str(x[k]) for x in arguments]} gave {actual[k]}, not {expected[k]}"
        for k in np.flatnonzero(~good)[:6]
    ]
    assert not wrong, f"{(~good).sum()} wrong in {[x.dtype.name for x in arguments]}: {wrong}"
