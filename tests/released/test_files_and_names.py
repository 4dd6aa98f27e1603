"""What each release wrote still opens, and what it offered is still there.

A release has a folder in `released`, beside the data folder, with `expected.npz` for the value and
the fill of each of its files, and `interface.json` for its public names.
"""

import inspect
import json
import pickle

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.cli import main

PROGRAM_FLAGS = (
    "-f --file --load --outputs --format --threads --memory-limit --search --estimator --passes "
    "--backend --distribute --no-distribute --dump --dump-dir"
)
FLAGS = {
    "": "--version",
    "run": f"{PROGRAM_FLAGS} -o --output -q --quiet",
    "explain": f"{PROGRAM_FLAGS} --analyze --json --html",
    "info": "--names --load",
    "cache": "{show,clear}",
}


@pytest.fixture(scope="module")
def releases(data_dir):
    folder = data_dir.absolute().parent / "released"
    found = sorted(path for path in folder.glob("*") if path.is_dir())
    assert found, f"{folder} has no release"
    return found


def opened(path):
    found = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else gm.load(path)
    if isinstance(found, gm.Program):
        return found()
    return gm.compute(found) if isinstance(found, gm.LazyArray) else found


def test_every_file_has_its_values_and_its_fill(releases, subtests):
    for release in releases:
        with np.load(release / "expected.npz") as archive:
            expected = dict(archive)
        names = {path.name for path in release.iterdir()} - {"expected.npz", "interface.json"}
        assert names == {key.removesuffix(":fill") for key in expected}
        for name in sorted(names):
            with subtests.test(f"{release.name}/{name}"):
                tensor = opened(release / name)
                values, fill = expected[name], expected[f"{name}:fill"]
                if name in ("program.pickle", "lazy.pickle"):  # a plan may reorder their sums
                    np.testing.assert_allclose(tensor.to_numpy(), values, rtol=1e-13, strict=True)
                else:
                    np.testing.assert_array_equal(tensor.to_numpy(), values, strict=True)
                np.testing.assert_array_equal(tensor.fill_value, fill, strict=True)


def test_every_name_is_still_public(releases, subtests):
    for release in releases:
        for name, offered in json.loads((release / "interface.json").read_text()).items():
            with subtests.test(f"{release.name}: {name}"):
                assert name in gm.__all__
                public = getattr(gm, name)
                match offered:
                    case {"members": members, **others} if not others:
                        assert inspect.isclass(public)
                        assert not set(members) - set(dir(public))
                    case {"parameters": parameters, **others} if not others:
                        check_parameters(public, parameters)
                    case _:
                        pytest.fail(f"nothing here checks {offered}")


def check_parameters(function, released):
    """The old ones keep their names and places, and each new one may be left out."""
    named = [
        x
        for x in inspect.signature(function).parameters.values()
        if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)
    ]
    assert not set(released) - {x.name for x in named}
    assert not [x.name for x in named if x.name not in released and x.default is x.empty]
    positional = [x.name for x in named if x.kind != x.KEYWORD_ONLY]
    assert positional[: len(released)] == released[: len(positional)]


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_is_still_offered(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    words = {word.rstrip(",") for word in capsys.readouterr().out.split()}
    assert not set(FLAGS[command].split()) - words
