"""Seeded inputs with small integer values, and a reference that needs no dense array."""

from collections import Counter, defaultdict

import numpy as np

import galley_mlir as gm

VAST = 10**12


def sparse(*shape, entries, seed=0, format=None, pool=None):
    """With a `pool`, each dimension has only that many coordinates, so that entries meet."""
    rng = np.random.default_rng(seed)
    coords = [
        rng.integers(0, extent, entries)
        if pool is None
        else rng.integers(0, pool, entries) * (extent // pool)
        for extent in shape
    ]
    return gm.tensor(gm.from_coords(coords, rng.integers(1, 9, entries), shape), format=format)


def dense(*shape, seed=0):
    return np.random.default_rng(seed).integers(1, 9, shape)


def entries_of(tensor):
    coords, values = gm.tensor(tensor).to_coords()
    keys = zip(*(column.tolist() for column in coords), strict=True) if coords else [()]
    return dict(zip(keys, values.tolist(), strict=False))


def sum_of_products(subscripts, *tensors):
    """`einsum` as a chain of hash joins, giving the entries by their coordinates."""
    operands, output = subscripts.split("->")
    rows, bound = [({}, 1)], set()
    for indices, tensor in zip(operands.split(","), tensors, strict=True):
        shared, table = sorted(bound.intersection(indices)), defaultdict(list)
        for key, value in entries_of(tensor).items():
            place = dict(zip(indices, key, strict=True))
            table[tuple(place[index] for index in shared)].append((place, value))
        rows = [
            (row | place, product * value)
            for row, product in rows
            for place, value in table[tuple(row[index] for index in shared)]
        ]
        bound.update(indices)
    totals = Counter()
    for row, product in rows:
        totals[tuple(row[index] for index in output)] += product
    return dict(totals)


def program_of(subscripts):
    operands, output = subscripts.split("->")
    factors = (f"T{n}[{','.join(indices)}]" for n, indices in enumerate(operands.split(",")))
    return f"R{list(output) or ''} = {' * '.join(factors)}".replace("'", "")


def check(subscripts, *tensors, **options):
    """Assert the right entries, and give the result with the text of its physical plan."""
    named = {f"T{number}": tensor for number, tensor in enumerate(tensors)}
    program = gm.compile(program_of(subscripts), named, **options)
    result, expected = program(), sum_of_products(subscripts, *tensors)
    assert expected and entries_of(result) == expected
    return result, program.physical_plan
