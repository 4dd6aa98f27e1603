"""Plans program text for described tensors, and runs logical plans on dense arrays."""

import random
from dataclasses import replace

import numpy as np

from galley_mlir.frontend import InputType, bind, parse
from galley_mlir.ir.expr import Aggregate, walk
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.input import Query
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_values
from galley_mlir.ir.queries.redo import is_redo
from galley_mlir.logical import optimize
from galley_mlir.stats import resolve_estimator
from tests.frontend.interpret import _run, bind_text
from tests.stats.patterns import described, measure


def dense(*shape, dtype=np.float64):
    summary = described(shape, int(np.prod(shape)), dtype=dtype)
    return replace(summary, format=dense_format(len(shape)))


def within(summary, low, high, nan=False):
    return replace(summary, bounds=Bounds(low, high, nan))


def arguments(text, tensors, outputs=None, scanned=None, estimator="chain", **options):
    """The arguments of `optimize`. `scanned` collects the inputs whose bounds it reads."""
    types = {name: InputType(tensor.shape, tensor.dtype) for name, tensor in tensors.items()}
    program = bind(parse(text), types, outputs).program

    def bounds_of_tensor(name):
        if scanned is not None:
            scanned.add(name)
        return tensors[name].bounds

    return {
        "queries": program.statements,
        "outputs": program.outputs,
        "tensors": tensors,
        "estimator": resolve_estimator(estimator),
        "bounds_of_tensor": bounds_of_tensor,
        **{"search": "exact", "distribute": True, **options},
    }


def plan(text, tensors, **options):
    return optimize(**arguments(text, tensors, **options))


def lines(text, tensors, **options):
    return str(plan(text, tensors, **options)).splitlines()


class Liar:
    """An estimator whose answers are random, so that every kind of plan gets chosen."""

    def __init__(self, seed):
        self.random = random.Random(seed)

    def draw(self, *_):
        return self.random.choice([0.01, 10 ** self.random.uniform(-1, 12)])

    from_tensor = annihilating_map = non_annihilating_map = aggregate = draw

    def estimate(self, stats):
        return stats


def run_both_ways(text, inputs, outputs, seed, fill=None, formats=(), **options):
    """The outputs as written, the outputs by a plan made from false statistics, and that plan."""
    program = bind_text(text, inputs, outputs).program
    arrays = {name: np.asarray(x) for name, x in inputs.items()}
    queries = [each for each in program.statements if isinstance(each, Query)]
    with np.errstate(all="ignore"):
        for statement in program.statements:
            arrays[statement.name] = np.asarray(_run(statement, arrays))
    wanted = [query.name for query in queries if query.name in program.outputs]
    stored = {name: x for name, x in arrays.items() if name not in {q.name for q in queries}}
    fill = seed % 5 == 0 if fill is None else fill
    tensors = {name: measure(x, fill) for name, x in stored.items()}
    tensors |= {name: replace(tensors[name], format=formats[name]) for name in formats}
    chosen = optimize(
        queries,
        wanted,
        tensors,
        estimator=Liar(seed),
        bounds_of_tensor=lambda name: bounds_of_values(stored[name]),
        **{"search": "exact", "distribute": True, **options},
    )
    for query in chosen.queries:
        assert query.name not in stored
        assert is_redo(query) or not any(isinstance(node, Aggregate) for node in walk(query.body))
        assert (query.op is None) == (not query.reduced)
        with np.errstate(all="ignore"):
            stored[query.name] = np.asarray(
                _run(Query(query.name, query.indices, query.expr), stored)
            )
    return [arrays[name] for name in wanted], [stored[name] for name in wanted], chosen
