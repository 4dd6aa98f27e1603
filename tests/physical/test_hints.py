"""The planner's hints reach the passes."""

from dataclasses import asdict

from galley_mlir.ir.kernel import Hints
from galley_passes.support.description import HintsAttribute


def test_the_passes_know_every_hint_and_each_is_off_by_default():
    assert asdict(Hints()) == asdict(HintsAttribute())
    assert not any(asdict(Hints()).values())
