"""Pointwise operators. The data is always NumPy's; the rest of the work is the allowance."""

import operator
from dataclasses import replace
from functools import reduce

import numpy as np

from tests.reference.values import RefusedError, UndecidedError, exact, magnitude

COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
_CAN_WRAP = "add subtract multiply negative absolute square power floor_divide".split()
_NEVER_ROUNDS = (
    "negative positive conjugate real imag maximum minimum fmax fmin relu floor ceil trunc rint "
    "copysign"
).split()
_KEEPS_SUMS = "negative positive conjugate real imag divide maximum minimum relu".split()
_SEES_SIGN_OF_ZERO = "divide floor_divide reciprocal power arctan2 copysign signbit".split()
_FUNCTIONS = {
    "power": operator.pow,
    "real": np.real,
    "imag": np.imag,
    "relu": lambda x: np.maximum(x, 0),
    "sigmoid": lambda x: 1 / (1 + np.exp(-np.asarray(x).astype(np.exp(x).dtype))),
}


def pointwise(name, args):
    """`name(*args)`, for arguments that have the same axes."""
    if name == "where":
        return _where(*args)
    raw = [arg.data if arg.python is None else arg.python for arg in args]
    function = _FUNCTIONS.get(name) or getattr(np, name)
    if name == "power":
        raw[0] = raw[0] if args[0].python is None or args[1].python is None else np.asarray(raw[0])
        integers = all(arg.data.dtype.kind in "biu" for arg in args)
        if integers and args[1].data.dtype.kind == "i" and (args[1].open | args[1].wrapped).any():
            raise UndecidedError
    data = _numpy(function, raw)
    if data.dtype == np.float16:
        raw = [np.asarray(x, np.float32) for x in raw]
        data = _numpy(function, raw)

    result = exact(data, args[0].axes, wrapped=_any(arg.wrapped for arg in args))
    signed = any(arg.signless or np.signbit(arg.data.real).any() for arg in (*args, result))
    result = replace(result, signless=data.dtype.kind == "c" or (data.dtype.kind == "f" and signed))
    if data.dtype.kind in "fc" and (factors := _factors(name, args)):
        return _product(result, factors)
    if data.dtype.kind in "fc" and name in ("add", "subtract"):
        return _sum(result, args)
    if name == "multiply":
        unstored = _any(arg.unstored for arg in args)
        unknown = _any(arg.open for arg in args) & ~unstored
        result = replace(result, unstored=unstored, error=np.where(unknown, np.inf, 0))
    else:
        result = _general(name, function, raw, args, result)
    summed = name in ("add", "subtract") or (
        name in (*_KEEPS_SUMS, "multiply") and any(arg.summed for arg in args)
    )
    return replace(result, summed=summed, wrapped=result.wrapped | _wraps(name, args, data))


def cast(value, dtype):
    dtype, source = np.dtype(dtype), value.data
    if value.python is not None:
        return replace(cast(exact(_numpy(dtype.type, [value.python])), dtype), python=None).along(
            value.axes, dict(zip(value.axes, source.shape, strict=True))
        )
    if dtype == source.dtype:
        return value
    if dtype.kind in "fc":
        data = (source if dtype.kind == "c" else source.real).astype(dtype)
        return settle(replace(value, data=data), value.scale)
    if dtype.kind == "b":
        data, unknown = source.astype(bool), (value.error > 0) & ~(magnitude(source) > value.error)
        unknown &= np.isfinite(source) | value.open
    elif source.dtype.kind in "fc":
        data, limits = source.real.astype(dtype), np.iinfo(dtype)
        low, high = (np.trunc(source.real.astype(float) + s * value.error) for s in (-1, 1))
        unknown = ~((low == high) & (low >= limits.min) & (high < float(limits.max + 1)))
    else:
        data, unknown = source.astype(dtype), value.open
    kept = {"unstored": value.unstored, "wrapped": value.wrapped, "summed": value.summed}
    return exact(data, value.axes, error=np.where(unknown, np.inf, 0), **kept)


def settle(value, scale, roundings=1):
    """Allow for rounding, underflow and overflow among terms of this magnitude."""
    limits = np.finfo(value.data.dtype)
    finite = np.isfinite(value.data)
    error = np.where(np.isnan(value.error), np.inf, value.error)
    rounds = value.grain is None or (scale[finite] * 2.0**value.grain >= 2**limits.nmant).any()
    if rounds:
        error = error + 4 * roundings * (
            float(limits.eps) * scale + float(limits.tiny) * (scale > 0)
        )
    overflows = (scale > float(limits.max) / 1024) & (finite | np.isfinite(scale))
    error = np.where(overflows, np.inf, np.where(finite, error, 0))
    error = np.where(value.open | (~finite & (value.data.dtype.kind == "c")), np.inf, error)
    return replace(
        value,
        data=np.where(value.unstored, value.data.dtype.type(0), value.data),
        error=np.where(value.unstored, 0, error),
        scale=np.where(value.unstored, 0, scale),
        grain=None if rounds or value.grain > 100 else value.grain,
    )


def may_be_zero(value):
    return magnitude(value.data) <= value.error


def _numpy(function, raw):
    try:
        data = np.asarray(function(*raw))
    except (TypeError, OverflowError, ValueError) as error:
        raise RefusedError(str(error)) from error
    if data.dtype == object:
        raise RefusedError("no dtype holds the result")
    return data


def _any(masks):
    return np.asarray(reduce(operator.or_, masks))


def _factors(name, args):
    """The factors of an operator that may be expanded as a product."""
    if name == "multiply":
        return args
    if name == "square":
        return args * 2
    if name == "power" and args[1].python in (2, 3, 4):
        return args[:1] * int(args[1].python.real)
    return None


def _product(result, factors):
    factors = [_promoted(factor, result.data.dtype) for factor in factors]
    scale = reduce(operator.mul, (factor.scale for factor in factors))
    error, so_far = factors[0].error, factors[0].scale
    for factor in factors[1:]:
        error = error * (factor.scale + factor.error) + so_far * factor.error
        so_far = so_far * factor.scale
    special = _any(~np.isfinite(factor.data) for factor in factors)
    summed = any(factor.summed for factor in factors)
    unknown = _any(factor.open for factor in factors)
    unknown = unknown | (special & _any(map(may_be_zero, factors)))
    unknown = unknown | (summed & _any(np.isinf(factor.data) for factor in factors))
    steady = [f.steady for f in factors if not np.isfinite(f.data).all()]
    grains = [factor.grain for factor in factors]
    unstored = _any(factor.unstored for factor in factors)
    product = replace(
        result,
        error=np.where(unknown, np.inf, np.where(special, 0, error)),
        unstored=unstored,
        fragile=special & ~unstored,
        steady=reduce(operator.and_, steady) if steady else frozenset(),
        grain=None if None in grains else sum(grains),
        summed=summed,
    )
    return settle(product, np.asarray(scale), len(factors))


def _sum(result, args):
    args = [_promoted(arg, result.data.dtype) for arg in args]
    grains = [arg.grain for arg in args]
    steady = [arg.steady for arg in args if not np.isfinite(arg.data).all()]
    total = replace(
        result,
        error=args[0].error + args[1].error,
        fragile=_any(arg.fragile for arg in args),
        steady=reduce(operator.and_, steady) if steady else frozenset(),
        grain=None if None in grains else max(grains),
        summed=True,
    )
    return settle(total, np.asarray(args[0].scale + args[1].scale))


def _promoted(value, dtype):
    return cast(replace(value, python=None), dtype) if value.data.dtype.kind != "c" else value


def _where(condition, if_true, if_false):
    condition = cast(condition, bool)
    dtype = np.result_type(*(x.data if x.python is None else x.python for x in (if_true, if_false)))
    first, second = cast(if_true, dtype), cast(if_false, dtype)

    def choose(name):
        return np.where(condition.data, getattr(first, name), getattr(second, name))

    return exact(
        choose("data"),
        condition.axes,
        error=np.where(condition.open, np.inf, choose("error")),
        scale=choose("scale"),
        wrapped=condition.wrapped | choose("wrapped"),
        fragile=choose("fragile"),
        grain=None if None in (first.grain, second.grain) else max(first.grain, second.grain),
        summed=first.summed or second.summed,
        signless=dtype.kind in "fc",
    )


def _general(name, function, raw, args, result):
    """Any operator: try the ends of each argument's allowance, and see how far the result moves."""
    data = result.data
    unknown = _any(arg.open for arg in args)
    moved = np.zeros(data.shape)
    for k, arg in enumerate(args):
        for nearby in _nearby(name, arg):
            other = np.asarray(function(*raw[:k], nearby, *raw[k + 1 :]))
            differs = (other != data) & ~((other != other) & (data != data))
            if data.dtype.kind in "fc":
                distance = np.where(differs, magnitude(other - data), 0)
                moved = np.maximum(moved, distance)
                differs = ~(distance <= 0.01 * (1 + magnitude(data))) | np.isinf(distance)
            unknown = unknown | differs
    if name in COMPARISONS:
        slack = args[0].error + args[1].error
        gap = args[0].data.astype(complex) - args[1].data.astype(complex)
        unknown = unknown | ((slack > 0) & (np.abs(gap.real) <= slack))
    if name == "reciprocal" and data.dtype.kind in "iu":
        unknown = unknown | (args[0].data == 0)  # undefined in C, and so in NumPy
    in_complex = any(arg.data.dtype.kind == "c" for arg in args)
    if in_complex and name not in (*COMPARISONS, "isnan", "isinf", "isfinite", "real", "imag"):
        unknown = unknown | _any(~np.isfinite(x.data) for x in (*args, result))
    result = replace(result, error=np.where(unknown, np.inf, 2 * len(args) * moved))
    if data.dtype.kind not in "fc":
        return result
    if name in _KEEPS_SUMS:
        scale = reduce(np.fmax, (np.where(np.isfinite(x.data), x.scale, 0) for x in args))
        if name == "divide":
            scale = np.where(args[1].data == 0, np.inf, args[0].scale / magnitude(args[1].data))
        scale = np.fmax(scale, result.scale)
        result = replace(result, scale=scale, fragile=_any(arg.fragile for arg in args))
    if name in _NEVER_ROUNDS or (name in ("absolute", "sign") and not in_complex):
        grains = [arg.grain for arg in args]
        result = replace(result, grain=None if None in grains else max(grains))
        return settle(result, result.scale, 0)
    scale = result.scale + (in_complex or name in ("logaddexp", "remainder"))
    return settle(replace(result, grain=None), np.asarray(scale), 16 if in_complex else 2)


def _nearby(name, arg):
    data = arg.data
    if data.dtype.kind not in "fc" or arg.python is not None:
        return
    if (arg.error > 0).any():
        step = np.where(arg.open, 0, arg.error)
        for direction in (1, -1, 1j, -1j)[: 4 if data.dtype.kind == "c" else 2]:
            yield np.where(step > 0, data + direction * step, data).astype(data.dtype)
    if data.dtype.kind == "c":
        for real, imag in ((1, -1), (-1, 1), (-1, -1)):
            flipped = data.copy()
            flipped.real = np.where(data.real == 0, real * data.real, data.real)
            flipped.imag = np.where(data.imag == 0, imag * data.imag, data.imag)
            yield flipped
    elif arg.signless and name in _SEES_SIGN_OF_ZERO:
        yield np.where(data == 0, -data, data)
    if name in ("copysign", "signbit"):
        yield np.where(np.isnan(data), -data, data)  # the sign of a NaN is not defined


def _wraps(name, args, data):
    if data.dtype.kind not in "iu" or data.dtype.itemsize == 8 or name not in _CAN_WRAP:
        return False
    wide = getattr(np, name)(*(arg.data.astype(float) for arg in args))
    return ~np.isnan(wide) & (wide != data) & (np.isfinite(wide) | (name == "power"))
