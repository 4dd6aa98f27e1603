"""The planner's rules report to the callback, and its costs can be measured again."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.physical import planner
from galley_mlir.rules import observing


def test_each_rule_is_reported_with_a_query_that_prints_and_verifies():
    seen = []
    with observing(lambda applied: applied.stage == "schedule" and seen.append(applied)):
        gm.explain("observed[i] = 3 * x[i]", {"x": np.arange(1.0, 50)})
    assert [applied.rule for applied in seen] == [rule.__name__ for rule in planner.RULES]
    for applied in seen:
        assert "c0" in str(applied.result)
        applied.verify(applied.result)


def test_a_form_is_verified_after_the_last_rule_when_nothing_observes(monkeypatch):
    def spoil(query, schedule):
        return replace(query, form=replace(query.form, operands=()))

    monkeypatch.setattr(planner, "RULES", (*planner.RULES, spoil))
    with pytest.raises(gm.BackendError, match="operand 0 is missing"):
        gm.run("spoilt[i] = 3 * x[i]", {"x": np.arange(1.0, 50)})


def test_the_script_names_real_costs_and_gets_the_plans_that_it_times():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "measure-costs"))
    script["best"].__globals__["best"] = lambda *_: 1.0
    for formula, measure in script["PROBES"].items():
        assert script["assumed"](formula) > 0
        if not formula.endswith(("MISS", "TRANSPOSED_ENTRY")):  # these make large arrays
            assert np.isfinite(measure()), formula
