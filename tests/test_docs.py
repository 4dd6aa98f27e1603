"""Runs the `python` blocks of each page, in order and in one namespace, in an empty folder.

A block with `>>>` prompts is a doctest. Fence a fragment that cannot run as `py` instead.
"""

import doctest
import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TOPS = [ROOT / name for name in "galley_mlir passes tests lit_tests scripts examples".split()]
BLOCK = re.compile(r"^ *```(?:python|pycon)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    if "\nimport torch\n" in text:
        pytest.importorskip("torch", reason="the torch extra is not installed")
    for block in BLOCK.finditer(text):
        code, line = textwrap.dedent(block[1]), text.count("\n", 0, block.start(1))
        if not re.search("^>>>", code, re.MULTILINE):
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
            continue
        name = f"{page.name}:{line}"
        test = doctest.DocTestParser().get_doctest(code, namespace, name, str(page), line)
        runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
        report = []
        assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)
        namespace = test.globs


@pytest.mark.parametrize("page", [ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))])
def test_the_files_that_a_page_names_exists(page):
    paths = [x.as_posix() + "/" * x.is_dir() for top in TOPS for x in (top, *top.rglob("*"))]
    named = set(re.findall(r"`(\w[\w/]*(?:\.py|/))`", page.read_text(encoding="utf-8")))
    named.discard("logical/rules/verb_noun.py")
    assert not [name for name in named if not any(x.endswith(f"/{name}") for x in paths)]


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_the_identifiers_that_a_page_names_exist(page):
    sources = "".join(path.read_text() for top in TOPS for path in top.rglob("*.py"))
    named = re.findall(r"`([A-Za-z_]\w+)`", (ROOT / page).read_text(encoding="utf-8"))
    assert not set(named) - set(re.findall(r"\w+", sources))
