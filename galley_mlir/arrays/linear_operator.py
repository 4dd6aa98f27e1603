"""A matrix-vector program as an operator for SciPy's solvers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from galley_mlir.api import Program, compile
from galley_mlir.arrays.tensor import Tensor, tensor
from galley_mlir.errors import ProgramError
from galley_mlir.frontend import parse
from galley_mlir.frontend.text.extents import checked_extents
from galley_mlir.frontend.text.spellings import own_spelling, respelt
from galley_mlir.versioned import public


@public
def linear_operator(
    program: str | Program,
    tensors: Mapping[str, Any],
    vector: str = "x",
    *,
    adjoint: str | Program | None = None,
    **options: Any,
) -> Any:
    """A `scipy.sparse.linalg.LinearOperator` that runs `program` with each vector it is given.

    Args:
        program: Text or a compiled `Program`, whose result is a vector.
        tensors: Its inputs, which are copied once. `tensors[vector]` is an example of the vector.
        vector: The name of the vector in the program.
        adjoint: A program over the same names for the conjugate transpose, which `lsqr` needs.
        options: Those of `run`, for programs that are given as text.
    """
    from scipy.sparse.linalg import LinearOperator

    if isinstance(tensors, Mapping):
        tensors = respelt(tensors, (vector,))
    if not isinstance(tensors, Mapping) or np.ndim(tensors.get(vector, 0)) != 1:
        raise ProgramError(
            f"tensors has no vector named {vector!r}; add an example of it, or name it with vector="
        )
    example = np.asarray(tensors[vector])
    multiply = _product(
        program, {**tensors, vector: example}, vector, _for(program, adjoint, options)
    )
    image = multiply(example)
    back_inputs = {**tensors, vector: image}
    back = None
    if adjoint is not None:
        back = _product(adjoint, back_inputs, vector, _for(adjoint, program, options))
    return LinearOperator((len(image), len(example)), multiply, back, dtype=image.dtype)


def _for(program: Any, other: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options of one of the two programs: all but the extents that only the other one needs."""
    if options.get("extents") is None or not (isinstance(program, str) and isinstance(other, str)):
        return options
    foreign = set(parse(other).indices).difference(parse(program).indices)
    given = checked_extents(options["extents"])
    return options | {
        "extents": {x: n for x, n in given if own_spelling(x, foreign) not in foreign}
    }


def _product(
    program: str | Program, tensors: Mapping[str, Any], vector: str, options: dict[str, Any]
) -> Callable[[Any], Any]:
    """The function from a vector to the result of the program, whose other inputs are fixed."""
    if not isinstance(program, Program):
        program = compile(program, tensors, **options)
    names = program._request.inputs
    tensors, vector = respelt(tensors, names), own_spelling(vector, names)
    if vector not in names:
        raise ProgramError(f"the program does not read {vector!r}; name its vector with vector=")
    fixed = {name: tensor(tensors[name]) for name in names if name in tensors and name != vector}
    # Python's scalars stay as they are, since they promote weakly.
    fixed |= {name: tensors[name] for name in fixed if np.isscalar(tensors[name])}

    def multiply(x: Any) -> Any:
        result = program({**fixed, vector: np.asarray(x).reshape(-1)})
        if not isinstance(result, Tensor) or result.ndim != 1:
            raise ProgramError("the program of a linear operator must give one vector")
        return result.to_numpy()

    return multiply
