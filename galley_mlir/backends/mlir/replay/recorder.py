"""Puts queries on a tape, from the notes that Python took while it ran them."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from galley_mlir.backends.mlir.plan import (
    GroupNote,
    InParts,
    KernelCall,
    Note,
    Notes,
    OfScalars,
    PlanEntry,
    UnlessRedone,
)
from galley_mlir.backends.mlir.replay.fused import record_fused
from galley_mlir.backends.mlir.replay.guards import (
    guard_bits,
    guard_empty,
    guard_fact,
    guard_span,
    guard_traits,
)
from galley_mlir.backends.mlir.replay.launches import record_launch
from galley_mlir.backends.mlir.replay.ledger import Ledger
from galley_mlir.backends.mlir.replay.values import Kind, Value
from galley_mlir.ir.expr import Expr, accesses
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import Folded
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.ir.queries.redo import masks_of
from galley_mlir.physical.rewrites.scalar_arguments import Span
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.runtime.launch.frames import operand_words
from galley_mlir.runtime.tapes.assembler import NotRecordableError
from galley_mlir.runtime.tapes.scalars import Arithmetic, bits_of, record_formula
from galley_mlir.runtime.traits import Measure, is_measured, traits_of
from galley_mlir.storage.storage import Storage
from galley_passes.tape_codes import Code

Scope = dict[str, Value]


class Recorder:
    """Records the entries of plans. `NotRecordableError` leaves its tape unusable."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.tape = ledger, ledger.tape
        self.cost = 0.0
        """The estimated nanoseconds of the launches so far."""

    def given(self, name: str, traits: Traits, measure: Measure) -> Value:
        """An input, of which the tape's key has these traits."""
        value = self.ledger.given(name, Kind.of(traits))
        if traits.persistent or is_measured(measure, traits):
            value.known.add(traits)
        return value

    def step(
        self, entries: Sequence[PlanEntry], notes: Notes, scope: Scope, kept: Scope
    ) -> tuple[list[str], int]:
        """Run the first entry on `scope`, with any that were fused into it. `kept` stays as it is.

        It gives the names that leave the scope, and the number of entries.
        """
        if entries[0].chains:
            raise NotRecordableError
        grouped = notes[0] if notes and isinstance(notes[0], GroupNote) else None
        constants = self._rely_on_group(grouped, scope) if grouped else {}
        case = grouped and grouped.case
        entries = entries[: len(case.spans) if case and case.launch else 1]
        last_read = [name for entry in entries for name in entry.dead if name in scope]
        alive = [*kept.values(), *(x for name, x in scope.items() if name not in last_read)]
        held = {x.buffers[0] if x.buffers else x for x in alive}
        dying = [scope[name] for name in last_read]
        dead = [x for x in dying if (x.buffers[0] if x.buffers else x) not in held]
        if case and case.launch:
            self.cost += case.launch.query.cost
            operands = [scope[name] for name in case.arguments]
            results = record_fused(self.ledger, case.launch, operands, constants, dead)
        else:
            own = (note for note in notes if isinstance(note, Note))
            results = {entries[0].prepared.name: self._query(own, scope, dead)}
        made = {
            x.prepared.name: results[x.prepared.name] for x in entries if x.prepared.name in results
        }
        taken = [
            name
            for name in last_read
            for result in made.values()
            for buffer in result.buffers[:1]
            if scope[name].source == buffer.seed == name or buffer in scope[name].buffers
        ]
        scope |= made
        frees = [name for entry in entries for name in entry.frees]
        return [name for name in (*frees, *taken) if scope.pop(name, None)], len(entries)

    def _rely_on_group(self, note: GroupNote, scope: Scope) -> dict[int, int]:
        """Guard all that decided what is fused, and give the word of each constant that varies."""
        if not note.is_usual:
            raise NotRecordableError
        for (name, measure), traits in zip(note.group.measures, note.traits, strict=True):
            self.expect(scope[name], traits, measure)
        if note.case is None:
            return {}
        varying = [
            self._arguments(Note(x, {name: note.scalars[name] for name in x.scalars}), spans, scope)
            for x, spans in zip(note.group.members, note.case.spans, strict=False)
        ]
        return {constant: varying[number][part] for constant, number, part in note.case.places}

    def expect(self, value: Value, traits: Traits, measure: Measure) -> None:
        """Guard that `measure` gives these traits."""
        if Kind.of(traits) != value.kind:
            raise NotRecordableError
        if is_measured(measure, traits) and traits not in value.known and value.constant is None:
            guard_traits(self.tape, self.ledger.passed(value), traits)

    def _query(self, notes: Iterator[Note], scope: Scope, dead: Collection[Value]) -> Value:
        note = next(notes, None)
        if note is None or not note.is_usual:
            raise NotRecordableError
        prepared, case = note.prepared, note.case
        if case is None:
            if isinstance(prepared.branch, OfScalars):
                return self._of_scalars(note, prepared.branch, scope)
            if isinstance(prepared.branch, UnlessRedone):
                for name in prepared.branch.redone:
                    self._guard_nothing(scope[name], is_mask=False)
                return self._query(notes, scope, dead)
            for mask in masks_of(prepared.query):
                self._guard_nothing(scope[mask.name], is_mask=True)
            return self._constant(note.result)
        for name, measure in prepared.measures:
            self.expect(scope[name], case.conditions.traits[name], measure)
        self._rely_on(case.conditions, scope)
        action = case.action
        varying = self._arguments(
            note, action.spans if isinstance(action, KernelCall) else (), scope
        )
        if isinstance(action, Folded):
            return self._constant(note.result)
        if isinstance(action, InParts):
            inner = scope.copy()
            for part in action.queries:
                inner[part.name] = self._query(notes, inner, ())
            return inner[prepared.name]
        if not isinstance(action, KernelCall):
            raise NotRecordableError
        self.cost += action.launch.query.cost
        operands = [scope[name] for name in action.arguments]
        constants = {number: varying[part] for number, part in action.places}
        return record_launch(self.ledger, action.launch, operands, constants, dead, note.entries)

    def _rely_on(self, conditions: Conditions, scope: Scope) -> None:
        """Facts about inputs are tested before a play, and those about the rest by guards."""
        if not conditions.has_facts:
            return
        if all(scope[name].source == name for name in conditions.subjects):
            self.ledger.facts.append(conditions)
        elif conditions.short_rows or conditions.crowdings:
            raise NotRecordableError
        else:
            given = {x: fact for x, fact in conditions.values.items() if scope[x].source == x}
            self.ledger.facts += [Conditions({}, given)] if given else []
            for name in sorted(conditions.subjects - given.keys()):
                guard_fact(self.tape, self.ledger.passed(scope[name]), conditions.values[name])

    def _guard_nothing(self, value: Value, *, is_mask: bool) -> None:
        """Guard that a mask condemns no entry, or that no entry was redone."""
        if value.constant is not None:
            return
        value, kind = self.ledger.passed(value), value.kind
        if kind.shape and (not kind.fill if is_mask else not kind.format.is_dense):
            guard_empty(self.tape, value)
        elif kind.shape or kind.dtype.kind == "c":
            raise NotRecordableError
        else:
            word = value.words[0]
            flag = word if is_mask else Arithmetic(self.tape, kind.dtype).equal(word, word)
            self.tape.guard(flag, 0, 0)

    def _constant(self, storage: Storage | None) -> Value:
        assert storage is not None
        kind = Kind.of(traits_of(storage))
        if kind.shape:
            # Kernels read its arrays, which the tape keeps alive.
            words = np.frombuffer(operand_words(storage), np.uint64).tolist()
            self.ledger.constants.append(storage)
        else:
            words = [bits_of(storage.values[0]) >> shift for shift in (0, 64)]
        first = self.tape.constant(*words)
        numbers = list(range(first, first + len(words)))
        return Value(kind, numbers, self.tape.constant(0), constant=storage)

    def _of_scalars(self, note: Note, branch: OfScalars, scope: Scope) -> Value:
        self._guard_factors(branch.factors, note.scalars, scope)
        word = self._formula(note.prepared.query.body, note.scalars, scope)
        if word is None:
            return self._constant(note.result)
        given_sparse = any(scope[name].kind.given_sparse for name in note.scalars)
        kind = Kind((), dense_format(0), note.prepared.query.dtype, b"", given_sparse)
        result = self.ledger.scalar(kind)
        self.tape.emit(Code.MOVE, result.words[0], word)
        return result

    def _arguments(self, note: Note, spans: tuple[Span, ...], scope: Scope) -> dict[int, int]:
        """Guard the spans of a query's scalar arguments, and give the word of each."""
        arguments, scalars = note.prepared.arguments, note.scalars
        factors = sorted(arguments.factors) if arguments else []
        if arguments is None or any(scope[x].kind.given_sparse and not scalars[x] for x in factors):
            self._pin(scalars, scalars, scope)
            if spans:
                raise NotRecordableError
            return {}
        self._guard_factors(factors, scalars, scope)
        words = {}
        for number, part in enumerate(arguments.parts):
            with np.errstate(all="ignore"):
                value = part.formula(scalars)
            word = self._formula(part.expr, scalars, scope)
            if word is None and value.dtype.kind == "c" and spans and spans[number] != Span.EXACT:
                raise NotRecordableError  # as a constant it takes two words
            if word is not None:
                guard_span(self.tape, word, value, spans[number] if spans else Span.EXACT)
            words[number] = self.tape.constant(bits_of(value)) if word is None else word
        return words

    def _formula(self, expr: Expr, scalars: Mapping[str, Scalar], scope: Scope) -> int | None:
        """A formula's word. For one that a tape lacks it is None, and the scalars are pinned."""
        names = [read.name for read in accesses(expr)]
        words = {name: self.ledger.passed(scope[name]).words[0] for name in names}
        try:
            return record_formula(self.tape, expr, words)
        except NotRecordableError:
            if not all(scope[name].source or scope[name].constant for name in names):
                raise
        self._pin(names, scalars, scope)
        return None

    def _pin(self, names: Collection[str], scalars: Mapping[str, Scalar], scope: Scope) -> None:
        for name in names:
            guard_bits(self.tape, self.ledger.passed(scope[name]).words[0], scalars[name])

    def _guard_factors(
        self, names: Collection[str], scalars: Mapping[str, Scalar], scope: Scope
    ) -> None:
        for name in dict.fromkeys(names):
            if scope[name].kind.given_sparse:
                if scalars[name].dtype.kind == "c":
                    raise NotRecordableError
                word = self.ledger.passed(scope[name]).words[0]
                guard_span(self.tape, word, scalars[name], Span.NONZERO)
