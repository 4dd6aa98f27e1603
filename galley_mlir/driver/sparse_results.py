"""Marks the results that are stored dense, but are zero wherever the sparse inputs store nothing.

A plan stores a small or a crowded result dense. Unmarked, `A - rate * gradient` would then get a
gradient at every place in the next step, and so the format would decide the answer.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

from galley_mlir.cache import BoundedCache
from galley_mlir.driver.late_stages import given, is_sparse
from galley_mlir.gradients.known import Known
from galley_mlir.gradients.supports import Supports
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.input import InputProgram, Query, names_defined, names_read
from galley_mlir.storage.storage import Storage


@dataclass(frozen=True)
class SparseResults:
    program: InputProgram
    inputs: tuple[str, ...]
    candidates: tuple[str, ...]
    """The outputs that follow some input entry by entry."""
    _known: BoundedCache[Any, list[str]] = field(default_factory=lambda: BoundedCache(16))

    def mark(self, tensors: Mapping[str, Storage]) -> None:
        """`tensors` has the program's inputs and outputs."""
        for name in self.candidates:
            result = tensors[name]
            if result.given_sparse and result.format.is_dense and type(result) is Storage:
                result.counts_as_sparse = name in self._within_patterns(tensors) and not result.fill

    def _within_patterns(self, tensors: Mapping[str, Storage]) -> list[str]:
        key = tuple([is_sparse(x := tensors[name]) and x.fill.tobytes() for name in self.inputs])
        if (names := self._known.get(key)) is not None:
            return names
        known = Supports(given({name: tensors[name] for name in self.inputs}))
        alike: dict[Any, Known] = {}
        for name, fill in zip(self.inputs, key, strict=True):
            # A sum of sparse tensors is sparse too, so those of one shape count as one pattern.
            known[name] = alike.setdefault((tensors[name].shape, fill), known[name])
        known.learn(self.program.statements if any(key) else ())
        masks = ((x, mask) for x in self.candidates for mask in known[x].masks_of(0, or_nan=True))
        return self._known.keep(key, [x for x, y in masks if len(y.along) == len(known.shapes[x])])


def sparse_results(program: InputProgram, formats: Container[str]) -> SparseResults | None:
    """What marks the program's results, if any needs it. One with a format is as was asked."""
    inputs, defined, others = dict[str, None](), set[str](), set[str]()
    for x in program.statements:
        inputs.update({name: None for name in names_read(x) if name not in defined})
        defined.update(names_defined(x))
        if isinstance(x, Query):
            whole = (y.name for y in accesses(x.expr) if x.indices and y.free == {*x.indices})
            others.update([x.name] if others.issuperset(whole) else [])
    candidates = tuple(x for x in program.outputs if x not in others and x not in formats)
    return SparseResults(program, tuple(inputs), candidates) if candidates else None
