import re
from pathlib import Path

from galley_mlir.frontend.vocabulary import AGGREGATE_NAMES, FUNCTIONS, SWEEPS
from galley_mlir.ir.operators import SHORT_NAMES


def test_the_manual_names_every_function_and_aggregate():
    page = (Path(__file__).parents[2] / "docs/language.md").read_text(encoding="utf-8")
    tables = "\n".join(line for line in page.splitlines() if line.startswith("|"))
    listed = set(re.findall(r"\w+", " ".join(re.findall(r"`(.+?)`", tables))))
    names = {SHORT_NAMES.get(name, name) for name, op in FUNCTIONS.items() if not op.symbol}
    assert not names.union(AGGREGATE_NAMES, SWEEPS) - listed
