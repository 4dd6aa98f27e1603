"""Imports have no circles, and each package imports only from those below it.

Every import statement counts, also one inside a function or under `TYPE_CHECKING`.
"""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = (
    "errors threadsafe cache rules versioned extras target",
    "ir",
    "storage",
    "frontend",
    "stats",
    "logical",
    "gradients",
    "physical",
    "emit",
    "runtime",
    "backends",
    "driver",
    "arrays api",
    "explain",
    "io",
    "torch",
    "__init__",
    "cli",
    "__main__",
)
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names.split()}
ALIAS = "galley_mlir.storage.tensor"
"""Only released pickles name this module, so it may import from above."""

FILES = {
    ".".join(path.relative_to(base).with_suffix("").parts).removesuffix(".__init__"): path
    for base, package in ((ROOT, "galley_mlir"), (ROOT / "passes", "galley_passes"))
    for path in sorted((base / package).rglob("*.py"))
}


def imported_by(path):
    """The modules that a file names. `from a import b` names `a.b` if that is a module."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in FILES else node.module


@pytest.fixture(scope="module")
def imports():
    return {name: sorted(FILES.keys() & imported_by(path)) for name, path in FILES.items()}


def height(module):
    """The passes are below all of `galley_mlir`, and so may import nothing of it."""
    package, layer, *_ = (*module.split("."), "__init__")
    return -1 if package == "galley_passes" else HEIGHTS[layer]


def test_no_imports_form_a_circle(imports):
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_no_package_imports_from_a_later_one(imports):
    upward = [
        f"{name} imports {other}"
        for name, others in imports.items()
        for other in others
        if name != ALIAS and height(other) > height(name)
    ]
    assert not upward, "\n".join(upward)


def test_nothing_imports_the_alias_for_old_pickles(imports):
    assert not [name for name, others in imports.items() if ALIAS in others]


def test_the_driver_imports_nothing_of_mlir(imports):
    of_mlir = ("backends.mlir", "physical", "emit", "runtime.jit", "runtime.launch")
    for name in (name for name in imports if name.startswith("galley_mlir.driver")):
        assert not [x for x in imports[name] if x.removeprefix("galley_mlir.").startswith(of_mlir)]


def test_a_class_name_means_one_thing():
    trees = (ast.parse(path.read_text()) for path in FILES.values())
    names = Counter(x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


def test_no_folder_is_crowded():
    sizes = Counter(path.parent for path in FILES.values() if path.name != "__init__.py")
    assert not [folder for folder, size in sizes.items() if size > 22]
