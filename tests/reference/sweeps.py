"""Scans and top-k along the last axis of a value."""

from dataclasses import replace

import numpy as np

from tests.reference.pointwise import may_be_zero, settle
from tests.reference.values import RefusedError, UndecidedError, exact

SCANS = ("cumsum", "cumprod")
KEEPS = ("top", "bottom")


def scan(name, body):
    data = getattr(np, name)(body.data, axis=-1)
    unknown = _so_far(body.open | body.wrapped)
    result = exact(data, body.axes, error=np.where(unknown, np.inf, 0), summed=True)
    if data.dtype.kind not in "fc":
        return result
    signless = body.signless or bool(np.signbit(body.data.real).any()) or data.dtype.kind == "c"
    result, count = replace(result, signless=signless), data.shape[-1]
    if name == "cumsum":
        error = np.where(unknown, np.inf, body.error.cumsum(-1))
        return settle(replace(result, error=error, grain=body.grain), body.scale.cumsum(-1), count)
    special = _so_far(~np.isfinite(body.data))
    # Some order of the factors might overflow or underflow, though NumPy's does not.
    usable = np.isfinite(body.scale) & (body.scale > 0)
    span = np.abs(np.log2(np.where(usable, body.scale, 1))).cumsum(-1)
    unknown |= (special & _so_far(may_be_zero(body))) | (span > np.finfo(data.dtype).maxexp - 16)
    scale = body.scale.cumprod(-1)
    error = np.where(special, 0, (body.scale + body.error).cumprod(-1) - scale)
    product = replace(
        result,
        error=np.where(unknown, np.inf, error),
        grain=None if body.grain is None or body.grain * count > 100 else body.grain * count,
        unstored=_so_far(body.unstored),
    )
    return replace(settle(product, scale, count), unstored=result.unstored)


def keep(name, body, count):
    """The body at its `count` best places, and 0 elsewhere."""
    if body.data.dtype.kind == "c" or count.data.dtype.kind not in "iu" or count.axes:
        raise RefusedError("complex numbers have no top, and k is one integer")
    if count.open or count.wrapped:
        raise UndecidedError
    if count.data < 0:
        raise RefusedError("k is negative")
    sign, extent = -1 if name == "top" else 1, body.data.shape[-1]
    k = min(int(count.data), extent)
    levels = np.unique(body.data, return_inverse=True)[1].reshape(body.data.shape)  # NaN is last
    kept = np.argsort(np.argsort(sign * levels, axis=-1, kind="stable"), axis=-1) < k
    unknown = np.zeros(kept.shape, bool)
    if 0 < k < extent:
        unknown |= (body.open | body.wrapped).any(-1, keepdims=True)
        values = sign * np.where(body.data != body.data, np.inf, body.data.astype(float))
        in_doubt = _may_fall_behind(values, body.error, kept)
        in_doubt |= _may_fall_behind(-values, body.error, ~kept)
        unknown |= in_doubt & ((body.data != 0) | (body.error > 0))
    return exact(
        np.where(kept, body.data, body.data.dtype.type(0)),
        body.axes,
        error=np.where(unknown, np.inf, np.where(kept, body.error, 0)),
        scale=np.where(kept, body.scale, 0),
        wrapped=kept & body.wrapped,
        grain=body.grain,
        signless=body.data.dtype.kind == "f",
    )


def _may_fall_behind(values, error, ahead):
    """Which of the places that are `ahead` rounding could put after one that is not."""

    def earliest(among):
        return np.where(among, values - error, np.inf).min(-1, keepdims=True)

    inexact = error > 0
    return ahead & (
        (inexact & (values + error >= earliest(~ahead)))
        | ((~ahead & inexact).any(-1, keepdims=True) & (values >= earliest(~ahead & inexact)))
    )


def _so_far(mask):
    return np.logical_or.accumulate(mask, axis=-1)
