"""Whatever decides a kernel's machine code must be part of its key."""

import ast
import os
import shutil
from pathlib import Path

import pytest

import galley_mlir
import galley_passes
from galley_mlir.runtime.jit import compiler, llvm
from tests.runtime import processes

environment = compiler._environment.__wrapped__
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
    code = "from galley_mlir.runtime.jit import compiler as c; report(key=c._environment().hex())"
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
    assert reached - set(map(Path, compiler._source_files())) == set()


def test_the_key_covers_the_definition_of_every_derived_operator():
    """A form holds only such an operator's key, and the emitter runs its definition."""
    texts = {x: x.read_text(encoding="utf-8") for x in ROOTS["galley_mlir"].rglob("*.py")}
    defining = {x for x, text in texts.items() if "derived_operator(" in text or " expand=" in text}
    assert defining
    assert defining - set(map(Path, compiler._source_files())) == set()
