"""Fuses a step into its only reader where storing its result does not pay.

>>> case = example("y[i] = sum[j,k](A[i,j] * B[j,k] * x[k])", A="sparse", i=2)
>>> case.show(*fuse_steps(*case.eliminate("k", "j")))
$3[i] = sum[j,k](B[j,k] * x[k] * A[i,j])
$3[i]

Unfused, `sum[k](B[j,k] * x[k])` would be stored for every `j`, though `A` needs few of them. Both
steps came out of one product, so putting them back together needs no further law.
"""

from __future__ import annotations

from collections.abc import Sequence

from galley_mlir.ir.expr import Expr
from galley_mlir.logical.costs import SPARE_LOOPS
from galley_mlir.logical.search.eliminate import EliminationStep, Eliminator

_MOST_FUSED_FACTORS = 12
"""The most factors of a fused step. `split_kernel` would take a larger one apart again."""


def fits_one_kernel(factors: Sequence[Expr]) -> bool:
    """Whether a product is small enough to be worth pricing as a single query."""
    if len(factors) > _MOST_FUSED_FACTORS:
        return False
    loops = frozenset().union(*[factor.free for factor in factors])
    return len(loops) <= max([len(factor.free) for factor in factors]) + SPARE_LOOPS + 1


def fuse_steps(
    steps: Sequence[EliminationStep], factors: Sequence[Expr], eliminator: Eliminator
) -> list[Expr]:
    """The factors that are left after `steps`, made anew with the fusions that pay."""
    filters = {id(each) for step in steps for each in step.filters}
    made: dict[int, EliminationStep] = {}

    def current(factor: Expr) -> Expr:
        return made[id(factor)].result if id(factor) in made else factor

    for old in steps:
        new_factors, new_filters = [*map(current, old.factors)], [*map(current, old.filters)]
        step = eliminator.step(new_factors, new_filters, old.reduced)
        for factor in old.factors:
            if id(factor) in made and id(factor) not in filters:
                step = _fuse_if_cheaper(made[id(factor)], step, eliminator)
        made[id(old.result)] = step
    return [current(factor) for factor in factors]


def _fuse_if_cheaper(
    producer: EliminationStep, reader: EliminationStep, eliminator: Eliminator
) -> EliminationStep:
    factors = [*producer.factors, *(f for f in reader.factors if f is not producer.result)]
    if not fits_one_kernel(factors) or eliminator.suits_blas(producer.factors, producer.reduced):
        return reader
    filters = [f for f in dict.fromkeys(producer.filters + reader.filters) if f not in factors]
    fused = eliminator.step(factors, filters, reader.reduced + producer.reduced)
    return fused if fused.cost < producer.cost + reader.cost else reader
