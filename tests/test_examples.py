"""Each example checks its own answer, so running it is the test."""

import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
DATA_ARGUMENTS = {"gcn_cora": ["tensors/cora"], "yeast_isomorphisms": ["subgraph/yeast", "6"]}


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs(path, request, monkeypatch, capsys):
    if "\nimport torch\n" in path.read_text():
        pytest.importorskip("torch", reason="the torch extra is not installed")
    arguments = []
    if path.stem in DATA_ARGUMENTS:
        folder, *rest = DATA_ARGUMENTS[path.stem]
        arguments = [str(request.getfixturevalue("data_dir") / folder), *rest]
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out
