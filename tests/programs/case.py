"""A program, its inputs and its options, and what is wrong with the library's answer to it."""

import re
import traceback
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from tests.programs.numpy_style import run_as_numpy
from tests.programs.strain import expanding, hurried, strained
from tests.reference import RefusedError, UndecidedError, UnfinishedError, evaluate, given, mismatch
from tests.reference.evaluator import USER_OPERATORS

for _name, (_function, _laws) in USER_OPERATORS.items():
    gm.define_operator(_name, _function, associative=True, commutative=True, **_laws)


def run(text, tensors, options):
    """`gm.run`, with more options: "strain", "expand" and "hurry" are seeds for `strain.py`.

    With "numpy_style", the text is run as the same steps on lazy arrays.
    """
    options = dict(options)
    with ExitStack() as stack:
        for name, change in (("strain", strained), ("expand", expanding), ("hurry", hurried)):
            if name in options:
                options |= stack.enter_context(change(options.pop(name)))
        if options.pop("numpy_style", False):
            return run_as_numpy(text, tensors, **options)
        return gm.run(text, tensors, **options)


@dataclass(frozen=True, eq=False)
class Input:
    """`form` is "python", "numpy", "fortran", "strided", a SciPy format, or (levels, order)."""

    values: np.ndarray
    form: object = "numpy"
    fill: object = 0
    stored: np.ndarray | None = None
    """The entries that a sparse form stores: those that differ from the fill, and maybe more."""

    def argument(self):
        """What a user would pass."""
        values = self.values.copy()
        match self.form:
            case "python":
                return values.item()
            case "numpy":
                return values[()]
            case "fortran":
                return values.copy("F")
            case "strided":
                return np.repeat(values[::-1], 2, axis=-1)[::-1][..., ::2]
        coords = np.nonzero(self.stored)
        if isinstance(self.form, str):
            return sp.coo_array((values[coords], coords), values.shape).asformat(self.form)
        entries = gm.from_coords(coords, values[coords], values.shape, self.fill)
        return gm.tensor(entries, format=self.form)

    def reference(self):
        if self.form == "python":
            return given(self.values.item())
        if self.stored is None or self.fill != 0 or self.form[0][-1] == "dense":
            return given(self.values)
        return given(self.values, ~self.stored)

    def __repr__(self):
        values = (
            f"array({self.values.tolist()}, '{self.values.dtype}').reshape({self.values.shape})"
        )
        if self.stored is None:
            return f"Input({values}, {self.form!r})"
        stored = f"array({self.stored.astype(int).tolist()}, bool).reshape({self.values.shape})"
        return f"Input({values}, {self.form!r}, {np.asarray(self.fill).item()}, {stored})"


@dataclass(frozen=True, eq=False)
class Case:
    text: str
    inputs: dict
    outputs: tuple
    options: dict = field(default_factory=dict)

    def with_text(self, text):
        """With another program, and only the inputs and extents that it names."""
        words, options = set(re.findall(r"\w+", text)), dict(self.options)
        if extents := {k: n for k, n in options.pop("extents", {}).items() if k in words}:
            options["extents"] = extents
        inputs = {name: x for name, x in self.inputs.items() if name in words}
        return replace(self, text=text, inputs=inputs, options=options)

    def with_options(self, **options):
        return replace(self, options=self.options | options)

    def expected(self):
        """The reference's values by output, or None if NumPy refuses the program."""
        try:
            inputs = {name: x.reference() for name, x in self.inputs.items()}
            values = evaluate(self.text, inputs, *map(self.options.get, ("extents", "max_steps")))
        except RefusedError:
            return None
        if not values.keys() >= set(self.outputs):
            raise UndecidedError  # a loop made no pass
        return {name: values[name] for name in self.outputs}

    def fault(self):
        """What the library gets wrong, or None. The first line names the kind of fault."""
        try:
            expected = self.expected()
        except UnfinishedError as error:
            return self._unfinished_fault(error.state)
        try:
            arguments = {name: x.argument() for name, x in self.inputs.items()}
            results = run(self.text, arguments, self.options | {"outputs": list(self.outputs)})
            if expected is None:
                return "accepted what NumPy refuses"
            for name, value in expected.items():
                if problem := mismatch(results[name].to_numpy(), value):
                    return f"wrong result\n{name}: {problem}"
                if problem := self._storage_fault(name, results[name]):
                    return f"wrong storage\n{name}: {problem}"
        except Exception as error:
            if expected is None and isinstance(error, gm.GalleyError):
                return None
            return self._error_fault(error)
        for name, x in self.inputs.items():
            after = arguments[name].toarray() if sp.issparse(arguments[name]) else arguments[name]
            if not np.array_equal(np.asarray(after), x.values, equal_nan=True):
                return f"changed an input\n{name}"
        return None

    def _unfinished_fault(self, expected):
        try:
            arguments = {name: x.argument() for name, x in self.inputs.items()}
            run(self.text, arguments, self.options | {"outputs": list(self.outputs)})
        except gm.ConvergenceError as error:
            for name in error.state.keys() & expected.keys():
                if problem := mismatch(error.state[name].to_numpy(), expected[name]):
                    return f"wrong state\n{name}: {problem}"
            return None
        except Exception as error:
            return self._error_fault(error)
        return "ended a loop that passes max_steps"

    def _error_fault(self, error):
        if "memory_limit" in self.options and isinstance(error, gm.MemoryLimitError):
            return None
        where = traceback.extract_tb(error.__traceback__)[-1].name
        return f"{type(error).__name__} in {where}\n{traceback.format_exc(-6)}"

    def _storage_fault(self, name, result):
        asked = self.options.get("format", {}).get(name)
        if asked is not None and tuple(result.format) != asked:
            return f"the format is {result.format}"
        dense, fill = result.to_numpy(), result.fill_value
        differs = ~((dense == fill) | ((dense != dense) & (fill != fill)))
        if result.nnz != differs.sum():
            return f"nnz is {result.nnz} for {differs.sum()} entries"
        if result.ndim and not np.array_equal(result.to_coords()[0], np.nonzero(differs)):
            return f"the coordinates are {result.to_coords()[0]}"
        return None

    def __repr__(self):
        inputs = "".join(f"    {name!r}: {x!r},\n" for name, x in self.inputs.items())
        return f"Case({self.text!r}, {{\n{inputs}}}, {self.outputs}, {self.options})"
