"""The examples in docstrings run, and give what they show."""

import doctest
import importlib
from pathlib import Path

import pytest

from tests import examples

ROOT = Path(__file__).parents[1]


def modules_with_examples():
    for base, package in ((ROOT, "galley_mlir"), (ROOT / "passes", "galley_passes")):
        for path in sorted((base / package).rglob("*.py")):
            if ">>> " in path.read_text():
                name = ".".join(path.relative_to(base).with_suffix("").parts)
                yield name.removesuffix(".__init__")


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_examples(name):
    module = importlib.import_module(name)
    text = Path(module.__file__).read_text()
    names = {name: getattr(examples, name) for name in examples.__all__} | vars(module)
    # Public names claim to be of the top package, so doctest would not find them by their module.
    test = doctest.DocTestParser().get_doctest(
        text.replace('"""', "\n"), names, name, module.__file__, 0
    )
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    assert tried and not failed
