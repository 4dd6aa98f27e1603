"""Aggregates over the last axis of a value."""

from dataclasses import replace

import numpy as np

from tests.reference.pointwise import cast, may_be_zero, settle
from tests.reference.values import RefusedError, exact


def aggregate(name, body, indices):
    """`name[indices](body)`, where the indices have been merged into the last axis."""
    if name in ("any", "all"):
        body = cast(body, bool)
    try:
        data = np.asarray(getattr(np, name)(body.data, axis=-1))
    except ValueError as error:
        raise RefusedError(str(error)) from error
    unknown = (body.open | body.wrapped).any(-1)
    result = exact(data, body.axes[:-1], summed=name in ("sum", "min", "max") or body.summed)
    if name in ("argmin", "argmax"):
        unknown = unknown | _has_close_rival(body, data)
    elif data.dtype.kind in "fc":
        signless = body.signless or bool(np.signbit(body.data.real).any()) or data.dtype.kind == "c"
        result = replace(result, signless=signless, grain=body.grain)
        if name == "prod":
            return _product(result, body, unknown)
        if not set(indices) <= body.steady:
            unknown = unknown | body.fragile.any(-1)
        result = replace(result, fragile=body.fragile.any(-1), steady=body.steady - set(indices))
        if name == "sum":
            result = replace(result, error=np.where(unknown, np.inf, body.error.sum(-1)))
            return settle(result, np.asarray(body.scale.sum(-1)), body.data.shape[-1])
        if data.dtype.kind == "c":
            best = getattr(np, "arg" + name)(body.data, axis=-1)
            unknown = unknown | _has_close_rival(body, best) | ~np.isfinite(body.data).all(-1)
        scale = np.where(np.isfinite(body.data), body.scale, 0).max(-1)
        result = replace(result, error=np.where(unknown, np.inf, body.error.max(-1)))
        return settle(result, np.where(np.isfinite(data), scale, result.scale), 0)
    return replace(result, error=np.where(unknown, np.inf, 0))


def _has_close_rival(body, best):
    """Whether rounding could put another entry first."""
    if not (body.error > 0).any():
        return False
    at = np.asarray(best)[..., None]
    real = body.data.real.astype(float)
    slack = body.error + np.take_along_axis(body.error, at, -1)
    close = (slack > 0) & (np.abs(real - np.take_along_axis(real, at, -1)) <= slack)
    return (close & (np.arange(real.shape[-1]) != at)).any(-1)


def _product(result, body, unknown):
    count = body.data.shape[-1]
    special = (~np.isfinite(body.data)).any(-1)
    unknown = unknown | (special & may_be_zero(body).any(-1))
    # Some order of the factors might overflow or underflow, though NumPy's does not.
    usable = np.isfinite(body.scale) & (body.scale > 0)
    span = np.abs(np.log2(np.where(usable, body.scale, 1))).sum(-1)
    unknown = unknown | (span > np.finfo(result.data.dtype).maxexp - 16)
    scale = body.scale.prod(-1)
    error = np.where(special, 0, (body.scale + body.error).prod(-1) - scale)
    product = replace(
        result,
        error=np.where(unknown, np.inf, error),
        unstored=body.unstored.any(-1),
        fragile=special & ~body.unstored.any(-1),
        grain=None if body.grain is None or body.grain * count > 100 else body.grain * count,
    )
    return settle(product, np.asarray(scale), count)
