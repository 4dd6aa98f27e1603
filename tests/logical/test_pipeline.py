"""The rules run in the order listed, and can be dumped and verified."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from galley_mlir.ir.expr import Access, Index, Map
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.operators import ADD
from galley_mlir.logical import pipeline
from galley_mlir.logical.search import statements
from galley_mlir.logical.verify import verify
from galley_mlir.rules import debug_observer, observing
from tests.examples import example

CASE = example("t[i] = sum[j](A[i,j] * x[j]); y[i] = exp(t[i]) - t[i]", A="sparse")
FIRST, SECOND = CASE.statements
ROW = Index("i", 1000)
SQUARE = Access("A", (ROW, ROW), np.dtype(float))
NARROW = Access("x", (ROW,), np.dtype(np.float32))


def test_a_dump_names_each_rule_in_order_and_prints_index_notation(capsys):
    with observing(debug_observer("dump")):
        example("y[i] = sum[j](A[i,j] - x[j])").plan()
    dump = capsys.readouterr().err
    listed = (*pipeline.PROGRAM_RULES, *pipeline.READER_RULES, *pipeline.STATEMENT_RULES)
    listed += (*pipeline.FORM_RULES, *pipeline.QUERY_RULES, *pipeline.FINAL_RULES)
    ran = re.findall(r"^// logical .*: (\w+)$", dump, re.MULTILINE)
    assert list(dict.fromkeys(ran)) == list(dict.fromkeys(rule.__name__ for rule in listed))
    assert ": normalize\ny[i] = sum[j](A[i,j] + -1.0 * x[j])\n" in dump
    assert "dtype" not in dump


def test_the_docs_list_the_tuples_and_their_rules_in_order():
    page = (Path(__file__).parents[2] / "docs" / "optimizer.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\|(?: `([A-Z_]+)`)? \| `(\w+)` \|", page, re.MULTILINE)
    assert rows == [
        ("" if position else name, rule.__name__)
        for name, rules in vars(pipeline).items()
        if name.isupper()
        for position, rule in enumerate(dict.fromkeys(rules))
    ]


def test_a_guarded_plan_passes_verification():
    with observing(debug_observer("verify")):
        plan = example("v[j] = sum[i]((X[i,j] - m[j]) ** 2)", X="sparse", i=10**5).plan()
    assert "redo(" in str(plan)


def test_a_faulty_rule_is_caught(monkeypatch):
    def drop_indices(statement, context):
        return replace(statement, indices=())

    monkeypatch.setattr(statements, "STATEMENT_RULES", (drop_indices,))
    with observing(debug_observer("verify")), pytest.raises(AssertionError, match="neither"):
        CASE.plan()


@pytest.mark.parametrize(
    ("ir", "fault"),
    [
        (InputProgram((FIRST,), ("y",)), "an output is not defined"),
        (InputProgram((SECOND, FIRST), ("y",)), "y reads a statement that does not come before"),
        (replace(CASE.query, op=ADD), "do not match"),
        (replace(CASE.query, body=FIRST.expr), "holds an aggregate"),
        (replace(SECOND, expr=SQUARE), r"A\[i,i\] repeats an index"),
        (replace(SECOND, expr=Map(ADD, (NARROW, NARROW), np.dtype(float))), "mixes dtypes"),
    ],
)
def test_each_fault_is_named(ir, fault):
    with pytest.raises(AssertionError, match=fault):
        verify(ir)
