import ast
import re
import sys
from pathlib import Path

import pytest
from mlir import ir

import galley_passes
from galley_mlir import rules
from galley_mlir.emit import lowering
from galley_passes.pipeline import STOCK, TUNED, new_context, pass_name, run_passes
from galley_passes.support import builder as b
from tests.runtime import processes

LIT_TESTS = Path(__file__).parents[2] / "lit_tests" / "passes"
OURS = {step for step in (*TUNED, *STOCK) if not isinstance(step, str)}


def test_every_pass_has_a_lit_test():
    names = {step.__name__ for step in OURS}
    assert names - {path.stem for path in LIT_TESTS.rglob("*.*")} == set()


@pytest.mark.parametrize("step", sorted(OURS, key=pass_name), ids=pass_name)
def test_a_pass_has_a_file_of_its_name_that_shows_what_it_does(step):
    _, room, name = step.__module__.split(".")
    assert name == step.__name__
    assert room not in ("support", "native")
    assert re.search(r"before: .*after: ", sys.modules[step.__module__].__doc__, re.DOTALL)


def test_the_passes_stand_alone():
    for path in Path(galley_passes.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "galley_mlir" not in ast.unparse(node), path.name


@pytest.mark.parametrize(("passes", "pipeline"), [("tuned", TUNED), ("stock", STOCK)])
def test_the_debug_variable_times_dumps_and_verifies_every_pass(
    tmp_path, monkeypatch, passes, pipeline
):
    monkeypatch.setenv("GALLEY_MLIR_DEBUG", "time,dump,verify")
    code = """
    import contextlib, io
    tensors = {"A": random_tensor((50, 50), 200), "x": np.ones(50)}
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        gm.run("y[i] = sum[j](A[i,j] * x[j])", tensors, passes=sys.argv[1])
    report(errors=errors.getvalue())
    """
    errors = processes.run(code, passes, cache=tmp_path)["errors"]
    shown = re.findall(r"^// passes: (\S+) in [\d.]+ ms\n(?:#|module)", errors, re.MULTILINE)
    assert shown == list(map(pass_name, pipeline))


def test_verifying_stops_at_the_pass_that_breaks_the_kernel():
    def break_it(kernel):
        with kernel.at_start():
            b.create("func.return")

    ran = []
    module = ir.Module.parse((LIT_TESTS / "Inputs" / "spmv.mlir").read_text(), new_context())
    with rules.observing(rules.debug_observer("verify")), pytest.raises(ir.MLIRError):
        run_passes(module, [break_it, ran.append], lowering._report)
    assert not ran
