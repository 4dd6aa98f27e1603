"""Whatever decides a kernel's machine code must be part of its key."""

import os
import shutil
from pathlib import Path

import pytest

import galley_mlir
import galley_passes
from galley_mlir.runtime.jit import compiler, llvm
from tests.runtime import processes

environment = compiler._environment.__wrapped__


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
    with open(tmp_path / "galley_passes" / "pipeline.py", "a") as file:
        file.write("TUNED = TUNED[:-1]\n")
    assert processes.run(code)["key"] != environment().hex()


def test_the_key_covers_every_module_that_the_emitter_imports():
    """`ir` describes forms. Any other module that shapes code must be listed in the compiler."""
    package = Path(galley_mlir.__file__).parent
    covered = set(compiler._source_files())
    for path in (package / "emit").rglob("*.py"):
        for line in path.read_text().splitlines():
            if line.startswith("from galley_mlir.") and "errors" not in line:
                module = package.parent.joinpath(*line.split()[1].split("."))
                assert {module.with_suffix(".py"), module / "__init__.py"} & covered, line
