import re
import sys
import tomllib
from pathlib import Path

import pytest

import galley_mlir as gm
from galley_mlir import extras


@pytest.mark.parametrize(("backend", "module"), [("duckdb", "duckdb"), ("dask", "distributed")])
def test_a_missing_extra_is_answered_with_its_install_command(monkeypatch, backend, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(gm.BackendError) as caught:
        gm.run("needs_an_extra = x + 1", {"x": 1}, backend=backend)
    ((folder, extra),) = re.findall(r'pip install (?:-e )?"(.+)\[(\w+)\]"$', str(caught.value))
    project = tomllib.loads(Path(folder, "pyproject.toml").read_text())["project"]
    assert extra == backend and extra in project["optional-dependencies"]


def test_without_a_known_checkout_the_command_is_relative(monkeypatch):
    monkeypatch.setitem(sys.modules, "duckdb", None)
    monkeypatch.setattr(extras, "_checkout", lambda: None)
    with pytest.raises(gm.BackendError, match=r'In a checkout .* pip install "\.\[duckdb\]"'):
        extras.require_extra("duckdb", "This")
