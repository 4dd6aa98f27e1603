"""docs/api.md lists all that is public, as it really is, and nothing else.

A section is about the names in its heading. Its entries are the code in its tables' first cells.
"""

import inspect
import re
from pathlib import Path

import pytest

import galley_mlir as gm

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/api.md").read_text(encoding="utf-8")
SECTIONS = dict(part.split("\n", 1) for part in PAGE.split("\n## ")[1:])

PUBLIC = {name: getattr(gm, name) for name in gm.__all__}
FUNCTIONS = {name: x for name, x in PUBLIC.items() if not inspect.isclass(x)}
ERRORS = {name: x for name, x in PUBLIC.items() if Exception in getattr(x, "__mro__", ())}
CLASSES = {name: x for name, x in PUBLIC.items() if name not in FUNCTIONS | ERRORS}
CLASSES["Tensor.format"] = type(gm.tensor([1]).format)


def code_in(text):
    return re.findall(r"`([^`]+)`", text)


def rows(section):
    return [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("| `")]


def entries(section):
    return [entry for row in rows(section) for entry in code_in(row[0])]


def sections_about(name):
    return "\n".join(text for heading, text in SECTIONS.items() if name in code_in(heading))


def written(name, function):
    """The signature as the page has it: without annotations or `self`, and in double quotes."""
    parameters = inspect.signature(function).parameters.values()
    plain = [x.replace(annotation=x.empty) for x in parameters if x.name != "self"]
    return name + str(inspect.Signature(plain)).replace("'", '"')


def test_every_section_is_about_something_public():
    assert {name for heading in SECTIONS for name in code_in(heading)} <= {*FUNCTIONS, *CLASSES}
    others = [heading for heading in SECTIONS if not code_in(heading)]
    assert others == ["Functions", "Errors", "Environment variables"]


def test_every_function_has_its_signature():
    fenced = [" ".join(block.split()) for block in re.findall(r"```py\n(.*?)```", PAGE, re.DOTALL)]
    real = [written(name, function) for name, function in FUNCTIONS.items()]
    assert sorted(entries(SECTIONS["Functions"]) + fenced) == sorted(real)


@pytest.mark.parametrize(
    "name", sorted({"run", "load", "save", *filter(sections_about, FUNCTIONS)})
)
def test_a_function_with_a_section_has_a_row_for_every_parameter(name):
    assert entries(sections_about(name)) == list(inspect.signature(FUNCTIONS[name]).parameters)


@pytest.mark.parametrize("name", CLASSES)
def test_every_member_is_listed_with_its_signature(name):
    cls, real = CLASSES[name], []
    inherited = dir(tuple) if issubclass(cls, tuple) else ()
    for member in set(dir(cls)).difference(inherited):
        if member == "__call__" or not member.startswith("_"):
            value = getattr(cls, member)
            entry = written(member, value) if callable(value) else member
            real.append(entry.removesuffix("(*args, **kwargs)"))  # those that are NumPy's
    assert sorted(entries(sections_about(name))) == sorted(real)


def test_every_error_is_listed_with_its_bases():
    listed = {code_in(row[0])[0]: code_in(row[1]) for row in rows(SECTIONS["Errors"])}
    assert listed == {name: [x.__name__ for x in error.__bases__] for name, error in ERRORS.items()}


def test_every_environment_variable_is_listed():
    paths = [*ROOT.glob("galley_mlir/**/*.py"), *ROOT.glob("passes/galley_passes/**/*.py")]
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    used = set(re.findall(r"\bGALLEY_MLIR_[A-Z_]+", source))
    assert set(entries(SECTIONS["Environment variables"])) == used
