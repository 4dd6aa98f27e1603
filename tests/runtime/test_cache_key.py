"""Whatever decides a kernel's machine code must be part of its key."""

import ast
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import galley_mlir
import galley_passes
from galley_mlir.ir.expansion import derived_operator
from galley_mlir.ir.expr import Literal, Map
from galley_mlir.ir.kernel import Apply, KernelForm, OperandForm, Read, ResultForm
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.runtime.jit import keys, llvm
from tests.runtime import processes

environment = keys._environment.__wrapped__
FLOAT = np.dtype(np.float64)
ROOTS = {x.__name__: Path(x.__file__).parent for x in (galley_mlir, galley_passes)}


@pytest.mark.parametrize(
    ("name", "other"),
    [("version", (1, 0, 0)), ("host", (b"x86_64-unknown-linux-gnu", b"another", b"+sse2"))],
)
def test_another_llvm_or_cpu_has_other_keys(monkeypatch, name, other):
    ours = environment()
    monkeypatch.setattr(llvm, name, lambda: other)
    assert environment() != ours


def test_a_changed_pass_has_other_keys_and_a_moved_one_does_not(tmp_path, monkeypatch):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(galley_passes.__file__).parent, tmp_path / "galley_passes", ignore=ignored)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    code = "from galley_mlir.runtime.jit import keys; report(key=keys._environment().hex())"
    assert processes.run(code)["key"] == environment().hex()
    with open(tmp_path / "galley_passes" / "tuning" / "prefetch_rows.py", "a") as file:
        file.write("_AHEAD = 8\n")
    assert processes.run(code)["key"] != environment().hex()


def files_of(module):
    """The file of one of our modules, and those of the packages that it is in, but the top one."""
    top, *parts = module.split(".")
    for count in range(1, len(parts) + 1) if top in ROOTS else ():
        path = ROOTS[top].joinpath(*parts[:count])
        yield from filter(Path.is_file, (path.with_suffix(".py"), path / "__init__.py"))


def imported_files(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                yield from files_of(prefix + alias.name)


def test_the_key_covers_all_that_the_emitter_imports_directly_or_not():
    reached, pending = set(), list(files_of("galley_mlir.emit.lowering"))
    while pending:
        if (path := pending.pop()) not in reached:
            reached.add(path)
            pending += imported_files(path)
    assert ROOTS["galley_passes"] / "support" / "bit_sets.py" in reached
    left_out = reached - set(map(Path, keys._kernel_sources()))
    assert [x for x in left_out if len(ast.parse(x.read_text(encoding="utf-8")).body) > 1] == []


def form_with(op, aggregate=None):
    body = Apply(op, (Read(0, FLOAT, None),), FLOAT, None, (), False)
    operand = OperandForm(FLOAT, (0,), ("dense",), ("locate",))
    return KernelForm(1, (operand,), (), body, aggregate, ResultForm(FLOAT, (), ()))


def scaled(by):
    return derived_operator("f", 1, lambda x: Map(MULTIPLY, (x, Literal(np.float64(by))), FLOAT))


def nested(op):
    return derived_operator("g", 1, lambda x: Map(op, (x,), FLOAT))


@pytest.mark.parametrize("wrap", [lambda op: op, nested])
def test_the_key_covers_the_formula_of_a_derived_operator(wrap):
    first, same, other = (keys.kernel_key(form_with(wrap(scaled(x)))) for x in (2, 2, 3))
    assert first == same != other


def test_only_a_derived_aggregate_depends_on_the_rest_of_the_source(monkeypatch):
    total = derived_operator("total", 2, lambda x, y: Map(ADD, (x, y), FLOAT))
    forms = [form_with(scaled(2), aggregate) for aggregate in (ADD, total)]
    before = [keys.kernel_key(form) for form in forms]
    monkeypatch.setattr(keys, "source_digest", lambda: b"edited")
    assert [keys.kernel_key(form) in before for form in forms] == [True, False]
