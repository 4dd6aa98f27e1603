"""What a rule may know beside the statement or the expression that it rewrites."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

from galley_mlir.ir.queries.redo import Method
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.laws import Laws

Singletons: TypeAlias = Mapping[str, tuple[int, ...]]
"""For an input, the levels of its format in which no parent has more than one child."""

Lookups: TypeAlias = Mapping[str, Callable[[], float]]
"""The inputs that store only ones, and one at most in each row, which the levels above their
singletons span. Each has a function that estimates how many rows share a combination of keys."""


class RuleContext(NamedTuple):
    """`catalog` estimates whether a rewrite pays, and `laws` decide whether it is sound."""

    catalog: Catalog
    laws: Laws
    singletons: Singletons
    lookups: Lookups
    methods: tuple[Method, ...]
    """The ways in which the outermost guarded sums may be computed, beside as written."""
