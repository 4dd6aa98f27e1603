"""`while_loop`, `fori_loop` and `fixpoint`: loops of NumPy-style code, as parts of a program."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from galley_mlir.arrays.evaluation import TRACING, evaluate, split_options
from galley_mlir.arrays.lazy_array import LazyArray
from galley_mlir.arrays.leaves import put_together
from galley_mlir.arrays.loop_state import taken_apart, values_like
from galley_mlir.arrays.tensor import Tensor
from galley_mlir.errors import ConvergenceError, GalleyError, ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import loops
from galley_mlir.frontend.lazy.graph import LazyBase, StateLayout, View
from galley_mlir.frontend.lazy.loops import Iteration
from galley_mlir.frontend.lazy.operands import PYTHON_SCALARS, as_view
from galley_mlir.frontend.lazy.refusals import TracedValueError, UnsupportedError
from galley_mlir.frontend.types import InputType
from galley_mlir.versioned import public

_EXACT_PASSES = 4
"""A longer loop that runs at once is planned for a power of two, which other bounds share."""


@public
def while_loop(
    condition: Callable[[Any], Any],
    body: Callable[[Any], Any],
    state: Any,
    *,
    max_steps: int | None = None,
    **options: Any,
) -> Any:
    """`while condition(state): state = body(state)`, as one program. It gives the last state.

    >>> int(while_loop(lambda k: k < 100, lambda k: 2 * k, 1))
    128

    `state` is an array or a number, or tuples, lists, dicts and dataclasses of them. Each keeps its
    shape and dtype, except that a Python number takes the dtype that `body` gives it. Inside `jit`,
    or with a lazy array in `state`, the loop is lazy. Otherwise it runs at once with the options of
    `run`, and gives `Tensor`s. A loop that needs over `max_steps` passes raises `ConvergenceError`.
    """
    _check_callable("while_loop", condition=condition, body=body)
    values, layout = taken_apart(state)

    def holds(values: list[Any]) -> Any:
        return condition(put_together(layout.structure, values))

    iteration = Iteration(holds, _on_values(body, layout), lambda _, new: holds(new), [*values])
    return _loop(iteration, [*values.values()], layout, None, max_steps, options)


@public
def fori_loop(
    lower: Any,
    upper: Any,
    body: Callable[[Any, Any], Any],
    state: Any,
    *,
    max_steps: int | None = None,
    **options: Any,
) -> Any:
    """`for i in range(lower, upper): state = body(i, state)`, as one program. See `while_loop`.

    The bounds are integers, or integer arrays of no dimensions. `i` promotes as a Python integer.
    """
    _check_callable("fori_loop", body=body)
    values, layout = taken_apart(state)
    lower, upper = _bound(lower, "lower"), _bound(upper, "upper")

    def step(values: list[Any]) -> list[Any]:
        *own, count = values
        return [*_on_values(lambda state: body(count, state), layout)(own), count + 1]

    def holds(values: list[Any]) -> Any:
        return values[-1] < upper

    iteration = Iteration(holds, step, lambda _, new: holds(new), [*values, "the counter"])
    passes = max(upper - lower, 0) if type(lower) is type(upper) is int else None
    is_lazy = isinstance(upper, LazyBase)
    return _loop(iteration, [*values.values(), lower], layout, passes, max_steps, options, is_lazy)


@public
def fixpoint(
    step: Callable[[Any], Any], state: Any, *, max_steps: int | None = None, **options: Any
) -> Any:
    """Apply `step` to `state` until no entry changes, as one program. See `while_loop`.

    NaN equals NaN here. The last pass, which changes nothing, counts towards `max_steps`.
    """
    _check_callable("fixpoint", step=step)
    values, layout = taken_apart(state)
    iteration = Iteration(lambda _: True, _on_values(step, layout), loops.any_changed, [*values])
    return _loop(iteration, [*values.values()], layout, None, max_steps, options)


def _check_callable(name: str, **functions: Any) -> None:
    for role, function in functions.items():
        if not callable(function):
            raise ProgramError(f"{name} takes a function as {role}, not {type(function).__name__}")


def _bound(value: Any, name: str) -> int | LazyArray:
    """A bound of `fori_loop` as a Python integer, or as a lazy array that promotes like one."""
    view = as_view(value)
    if view.shape or view.dtype.kind not in "biu":
        found = f"an array of shape {view.shape}" if view.shape else view.dtype
        raise UnsupportedError(f"the {name} bound of fori_loop must be an integer, not {found}")
    if isinstance(value, LazyBase):
        return LazyArray(View(each.astype(view, np.int64).node, (), (), weak=True))
    if int(value) >= 2**63:
        raise ProgramError(f"the {name} bound of fori_loop must be below 2**63")
    return int(value)


def _on_values(body: Callable[[Any], Any], layout: StateLayout) -> Callable[[list[Any]], list[Any]]:
    """A function from state to state, as one from a list of values to a list."""

    def step(values: list[Any]) -> list[Any]:
        state = body(put_together(layout.structure, values))
        return values_like(layout.structure, state)

    return step


def _loop(
    iteration: Iteration,
    values: list[Any],
    layout: StateLayout,
    passes: int | None,
    max_steps: int | None,
    options: dict[str, Any],
    is_lazy: bool = False,
) -> Any:
    """The state after a loop. Values beyond those of the `layout` are the loop's own."""
    options["max_steps"] = max_steps = split_options(options | {"max_steps": max_steps})[
        0
    ].max_steps
    is_traced = TRACING.get()
    is_lazy = is_lazy or is_traced or any(isinstance(x, LazyBase) for x in values)
    if passes is not None and passes > _EXACT_PASSES and not is_lazy:
        passes = 1 << (passes - 1).bit_length()
    token = TRACING.set(True)
    try:
        views = loops.add_loop(_on_views(iteration), values, layout, passes, max_steps)
    except Exception as error:
        if is_traced or not _may_need_values(error):
            raise
        views = None
    finally:
        TRACING.reset(token)
    if views is None:
        return _pass_by_pass(iteration, values, layout, options)
    views = views[: len(layout.shapes)]
    if is_lazy or not views:
        return put_together(layout.structure, list(map(LazyArray, views)))
    return put_together(layout.structure, evaluate(views, options, Tensor._wrap))


def _may_need_values(error: BaseException) -> bool:
    """Whether code that raised this on lazy arrays could succeed on `Tensor`s.

    Other libraries report a missing value in many ways, so only our own other errors are final.
    """
    if isinstance(error, TracedValueError | UnsupportedError) or not isinstance(error, GalleyError):
        return True
    return isinstance(error.__context__, GalleyError) and _may_need_values(error.__context__)


def _on_views(iteration: Iteration) -> Iteration:
    def on_views(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *lists: function(*(list(map(LazyArray, views)) for views in lists))

    starts, step, goes_on, names = iteration
    return Iteration(on_views(starts), on_views(step), on_views(goes_on), names)


def _pass_by_pass(
    iteration: Iteration, values: list[Any], layout: StateLayout, options: dict[str, Any]
) -> Any:
    """Run the loop in Python, on `Tensor`s and numbers, since its functions need their values."""
    each_pass = {name: x for name, x in options.items() if name != "format"}

    def computed(values: Sequence[Any], types: Sequence[InputType]) -> list[Any]:
        return [_computed(x, type, each_pass) for x, type in zip(values, types, strict=True)]

    def holds(condition: Any) -> bool:
        if not isinstance(condition, bool | np.bool_):
            [condition] = evaluate([loops.condition_of(condition)], each_pass, Tensor._wrap)
        return bool(condition)

    def state() -> Any:
        views = [as_view(x) for x in values[: len(layout.shapes)]]
        tensors = evaluate(views, options, Tensor._wrap) if views else []
        return put_together(layout.structure, tensors)

    types = given = list(map(loops.type_of_value, values))
    values = computed(values, types)
    goes_on = holds(iteration.starts(values))
    for passes in itertools.count():
        if not goes_on:
            break
        if passes == options["max_steps"]:
            error = ConvergenceError(
                f"The loop has not ended after max_steps={passes} passes. Raise max_steps, or "
                "loosen its condition. The error's state has the last values."
            )
            error.state = state()
            raise error
        new = iteration.step(values)
        found = list(map(loops.type_of_value, new))
        types = list(map(loops.widened, given, types, found))
        for name, start, type, after in zip(iteration.names, given, types, found, strict=True):
            loops.check_carried(name, type, after, start.weak)
        old, values = values, computed(new, types)
        goes_on = holds(iteration.goes_on(old, values))
    return state()


def _computed(value: Any, wanted: InputType, options: dict[str, Any]) -> Any:
    """A value as a Python number if it stands for one, and else as a `Tensor` of the dtype."""
    if wanted.weak:
        return wanted.dtype.type(value if type(value) in PYTHON_SCALARS else value.item()).item()
    if isinstance(value, Tensor) and value.dtype == wanted.dtype:
        return value
    return evaluate([loops.converted(value, wanted)], options, Tensor._wrap)[0]
