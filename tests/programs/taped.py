"""Runs a case with tapes and without, on several inputs, and compares the bits."""

import math
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from random import Random
from unittest.mock import patch

import numpy as np

import galley_mlir as gm
from galley_mlir.backends.mlir import MlirBackend
from galley_mlir.backends.mlir.replay import shelf
from galley_mlir.runtime.tapes.player import player
from tests.programs.case import run
from tests.programs.strain import expanding, strained


@contextmanager
def with_tapes():
    """Records each tape at the first chance."""
    player(wait=True)
    with patch.object(shelf, "PATIENCE", 1), patch.object(shelf, "WARM_RUNS", 0):
        yield


@contextmanager
def without_tapes():
    with (
        patch.object(shelf, "WARM_RUNS", math.inf),
        patch.object(MlirBackend, "repeat", staticmethod(lambda *_: (0, 0))),
    ):
        yield


def bits(tensor):
    values = tensor.to_numpy()
    values = np.where(values != values, np.nan, values) if values.dtype.kind in "fc" else values
    return tensor.format, tensor.fill_value.tobytes(), tensor.nnz, values.tobytes()


def varied(x, random):
    """An input of the same shape and form, whose values have moved or been cleared in places."""
    values, generator = x.values.copy(), np.random.default_rng(random.getrandbits(32))
    stored = np.ones(values.shape, bool) if x.stored is None else x.stored
    values[stored] = generator.permutation(values[stored])
    values[stored & (generator.random(values.shape) < random.choice((0, 0.3, 0.9)))] = x.fill
    if not values.shape and values.dtype.kind in "if" and random.random() < 0.5:
        values = np.array(random.choice((0, 1, -1, 2, 3, -5)), values.dtype)
    return replace(x, values=values)


def outcome(case, options):
    arguments = {name: x.argument() for name, x in case.inputs.items()}
    try:
        results = run(case.text, arguments, options | {"outputs": list(case.outputs)})
    except gm.ConvergenceError as error:
        results = error.state
    except gm.GalleyError as error:
        return type(error)
    return {name: bits(x) for name, x in results.items()}


def tape_fault(case, seed=0):
    """The variant of the case whose results change with tapes, if any."""
    random, options = Random(seed), {"max_steps": 200} | case.options
    options.pop("hurry", None)  # it would choose when to record
    variants = [case] + [
        replace(case, inputs={name: varied(x, random) for name, x in case.inputs.items()})
        for _ in range(2)
    ]
    with ExitStack() as stack:
        for name, change in (("strain", strained), ("expand", expanding)):
            if name in options:
                options |= stack.enter_context(change(options.pop(name)))
        with without_tapes():
            expected = [outcome(variant, options) for variant in variants]
        with with_tapes():
            for number in (0, 0, 0, 1, 2, 0, 1, 1, 1, 1, 2, 0):
                if outcome(variants[number], options) != expected[number]:
                    return variants[number]
    return None
