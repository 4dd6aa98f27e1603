"""Records what a user's function does to its arguments, so that it is never called again."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from galley_mlir.errors import GalleyError, ProgramError
from galley_mlir.ir import build
from galley_mlir.ir.expr import Expr, Literal
from galley_mlir.ir.operator import DType
from galley_mlir.ir.operators import COMPARISONS, OPERATORS, POWER

_MAX_STEPS = 1_000
_BRANCHES = (
    "its arguments stand for every value, so `if`, `and`, `or`, `not`, `min` and `max` cannot "
    "look at them; use np.where(condition, a, b), &, |, ~, np.minimum or np.maximum"
)
_CONVERTS = (
    "its arguments stand for every value, so they cannot become Python numbers or arrays; use "
    "NumPy's functions, as in np.exp(x) for math.exp(x), and x.astype(float) for float(x)"
)


class TraceStep(NamedTuple):
    """An argument, a constant, a cast or a built-in operator applied to earlier steps."""

    action: str
    operands: tuple[int, ...] = ()
    detail: Any = None


@dataclass(frozen=True, eq=False)
class Trace:
    """A function as plain data. It has no dtypes until it is called on expressions."""

    arity: int
    steps: tuple[TraceStep, ...]
    result: int

    def __call__(self, *args: Expr) -> Expr:
        """The function of these expressions. Raises `TypeError` for dtypes that NumPy refuses."""
        values: list[Any] = list(args)
        try:
            for step in self.steps[self.arity :]:
                values.append(_replay(step, [values[k] for k in step.operands]))
        except OverflowError as error:
            raise TypeError(str(error)) from None
        return _as_expr(values[self.result])

    def fixing(self, value: complex) -> Trace:
        """The same binary function, except that it gives `value` when both arguments equal it."""
        first = len(self.steps)
        added = (
            TraceStep("constant", (), value),
            TraceStep("equal", (0, first)),
            TraceStep("equal", (1, first)),
            TraceStep("bitwise_and", (first + 1, first + 2)),
            TraceStep("where", (first + 3, 0, self.result)),
        )
        return Trace(self.arity, self.steps + added, first + 4)


def _as_expr(value: build.Operand) -> Expr:
    return value if isinstance(value, Expr) else Literal(np.asarray(value)[()])


def _replay(step: TraceStep, operands: list[Any]) -> build.Operand:
    if step.action == "constant":
        return Literal(step.detail) if isinstance(step.detail, np.generic) else step.detail
    if step.action == "cast":
        return build.cast(_as_expr(operands[0]), step.detail)
    op = OPERATORS[step.action]
    try:
        result = build.apply(op, *operands)
    except OverflowError:
        if op not in COMPARISONS:
            raise
        # NumPy compares with a Python integer by its value, whatever the other side can hold.
        return build.apply(op, *map(_as_expr, operands))
    if op == POWER and result.dtype.kind == "i":
        exponent = _as_expr(operands[1])
        if isinstance(exponent, Literal) and exponent.value < 0:
            raise TypeError("integers have no negative integer powers")
    return result


class _UntraceableError(GalleyError):
    """The function cannot be traced. NumPy would swallow a `TypeError` or a `ValueError`."""


def _forward(name: str) -> Callable[..., Tracer]:
    return lambda *operands: operands[0]._record(name, *operands)


def _both_ways(name: str) -> tuple[Callable[..., Tracer], Callable[..., Tracer]]:
    return _forward(name), lambda right, left: right._record(name, left, right)


def _refuse(reason: str) -> Callable[..., NoReturn]:
    def refuse(*args: Any, **options: Any) -> NoReturn:
        raise _UntraceableError(reason)

    return refuse


class Tracer:
    """Stands for an argument or a value made from the arguments, and records what is done to it."""

    def __init__(self, steps: list[TraceStep], step: TraceStep) -> None:
        if len(steps) >= _MAX_STEPS:
            raise _UntraceableError(f"it takes more than {_MAX_STEPS} operations; split it up")
        self._steps = steps
        self._number = len(steps)
        steps.append(step)

    __add__, __radd__ = _both_ways("add")
    __sub__, __rsub__ = _both_ways("subtract")
    __mul__, __rmul__ = _both_ways("multiply")
    __truediv__, __rtruediv__ = _both_ways("divide")
    __floordiv__, __rfloordiv__ = _both_ways("floor_divide")
    __mod__, __rmod__ = _both_ways("remainder")
    __pow__, __rpow__ = _both_ways("power")
    __and__, __rand__ = _both_ways("bitwise_and")
    __or__, __ror__ = _both_ways("bitwise_or")
    __xor__, __rxor__ = _both_ways("bitwise_xor")
    __lshift__, __rlshift__ = _both_ways("left_shift")
    __rshift__, __rrshift__ = _both_ways("right_shift")
    __lt__, __gt__ = _forward("less"), _forward("greater")
    __le__, __ge__ = _forward("less_equal"), _forward("greater_equal")
    __eq__, __ne__ = _forward("equal"), _forward("not_equal")  # type: ignore[assignment]
    __neg__, __abs__, __invert__ = _forward("negative"), _forward("absolute"), _forward("invert")
    conj = conjugate = _forward("conjugate")
    real, imag = property(_forward("real")), property(_forward("imag"))
    __bool__ = _refuse(_BRANCHES)
    __float__ = __int__ = __complex__ = __index__ = __array__ = _refuse(_CONVERTS)
    __round__ = __trunc__ = __floor__ = __ceil__ = _refuse(_CONVERTS)

    def __pos__(self) -> Tracer:
        return self

    def __divmod__(self, other: Any) -> tuple[Tracer, Tracer]:
        return self // other, self % other

    def astype(self, dtype: Any) -> Tracer:
        return Tracer(self._steps, TraceStep("cast", (self._number,), _supported(np.dtype(dtype))))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or options:
            raise _UntraceableError(f"call np.{name} with its operands alone")
        return self._record(name, *args) if name in OPERATORS else self._rewrite(name, args)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if options:
            raise _UntraceableError(f"call np.{function.__name__} without keywords")
        return self._rewrite(function.__name__, args)

    def _rewrite(self, name: str, args: Any) -> Tracer:
        if name not in _REWRITES:
            raise _UntraceableError(
                f"kernels have no function '{name}'; write it with Python's operators, np.where "
                "and NumPy's elementary functions"
            )
        return _REWRITES[name](*(arg if arg is None else self._lift(arg) for arg in args))

    def _record(self, name: str, *operands: Any) -> Tracer:
        return Tracer(self._steps, TraceStep(name, tuple(self._lift(x)._number for x in operands)))

    def _lift(self, value: Any) -> Tracer:
        if isinstance(value, Tracer):
            if value._steps is not self._steps:
                raise _UntraceableError("it uses a value kept from another operator's definition")
            return value
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value[()]
        if isinstance(value, np.generic):
            _supported(value.dtype)
        elif type(value) not in (bool, int, float, complex):
            raise _UntraceableError(
                f"it must work with single numbers and return one, not {type(value).__name__}"
            )
        return Tracer(self._steps, TraceStep("constant", (), value))


def _supported(dtype: DType) -> DType:
    if dtype.kind not in "biu" and dtype.char not in "fdFD":
        raise _UntraceableError(f"kernels have no dtype {dtype}; use float32 or float64")
    return dtype


def _clip(x: Any, low: Any, high: Any) -> Any:
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


_REWRITES: dict[str, Callable[..., Any]] = {
    "where": lambda condition, x, y: x._record("where", condition, x, y),
    "clip": _clip,
    "real": lambda x: x.real,
    "imag": lambda x: x.imag,
    "positive": lambda x: x,
    "fabs": lambda x: np.copysign(x, 1),
    "divmod": divmod,
    "expit": _forward("sigmoid"),
    "logical_and": lambda x, y: x.astype(bool) & y.astype(bool),
    "logical_or": lambda x, y: x.astype(bool) | y.astype(bool),
    "logical_xor": lambda x, y: x.astype(bool) ^ y.astype(bool),
    "logical_not": lambda x: ~x.astype(bool),
}


def trace(name: str, function: Callable[..., Any]) -> Trace:
    """Call the function once, on stand-ins for its arguments."""
    arity = _arity(name, function)
    steps: list[TraceStep] = []
    try:
        args = [Tracer(steps, TraceStep("argument")) for _ in range(arity)]
        result = args[0]._lift(function(*args))
    except _UntraceableError as error:
        raise ProgramError(f"cannot trace the function of '{name}': {error}") from None
    except Exception as error:
        raise ProgramError(
            f"cannot trace the function of '{name}', which raised {type(error).__name__}: {error}; "
            "write it with Python's operators, np.where and NumPy's elementary functions"
        ) from error
    return Trace(arity, tuple(steps), result._number)


def _arity(name: str, function: Callable[..., Any]) -> int:
    """How many arguments the function needs. Those with defaults keep them."""
    if isinstance(function, np.ufunc):
        return function.nin
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    arity = sum(p.default is p.empty for p in positional)
    if arity == 0:
        raise ProgramError(
            f"'{name}' needs a function with a fixed number of arguments, one or more, "
            "as in lambda a, b: np.maximum(a, b)"
        )
    return arity
