import ast
from pathlib import Path

import galley_passes
from galley_passes.pipeline import STOCK, TUNED

LIT_TESTS = Path(__file__).parents[2] / "lit_tests" / "passes"


def test_every_pass_has_a_lit_test():
    ours = {step.__name__ for step in (*TUNED, *STOCK) if not isinstance(step, str)}
    assert ours - {path.stem for path in LIT_TESTS.rglob("*.mlir")} == set()


def test_the_passes_stand_alone():
    for path in Path(galley_passes.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "galley_mlir" not in ast.unparse(node), path.name
