"""How the names that a caller gives are matched with a program's."""

import pickle
from types import MappingProxyType

import numpy as np
import pytest

import galley_mlir as gm

MICRO, MU, BOLD_MU = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}", "\N{MATHEMATICAL BOLD SMALL MU}"
SPELLINGS = [(MICRO, MU), (MU, MICRO), (MICRO, BOLD_MU), ("fit", "\N{LATIN SMALL LIGATURE FI}t")]
x = np.arange(3.0)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def step():
    return gm.compile("y[i] = rate * x[i] + bias", {"rate": 2.0, "x": x, "bias": 1.0})


@pytest.mark.parametrize(
    ("given", "wrong", "meant"),
    [
        ({"rte": 5.0}, "rte", "rate"),
        ({"X": 5 * x}, "X", "x"),
        ({"unused": 0, "bais": 5.0}, "bais", "bias"),
        ({"x": x, "bias": 1.0, "lr": 5.0}, "lr", "rate"),
    ],
)
def test_a_misspelt_name_gets_a_warning_at_the_call(step, given, wrong, meant):
    for call in (lambda: step(**given), lambda: step(given)):
        with pytest.warns(UserWarning, match=f"input '{wrong}'.*Did you mean '{meant}'") as caught:
            np.testing.assert_array_equal(call(), 2 * x + 1)
        assert [warning.filename for warning in caught] == [__file__]


def test_an_unused_name_is_fine_beside_every_input(step):
    np.testing.assert_array_equal(step({"x": x, 7: None}, rate=3.0, bias=0.0, epoch=1), 3 * x)
    np.testing.assert_array_equal(step(rate=3.0), 3 * x + 1)


@pytest.mark.parametrize(("written", "given"), SPELLINGS)
def test_an_input_is_found_in_any_spelling(written, given):
    text, tensors = f"y[i] = {written} * x[i]", {given: 2.0, "x": x}
    for mapping in (tensors, tensors, MappingProxyType(tensors)):
        np.testing.assert_array_equal(gm.run(text, mapping), 2 * x)
    for analyze in (False, True):
        assert gm.explain(text, tensors, analyze).to_dict()["inputs"][0]["value"] == "2.0"
    program = pickle.loads(pickle.dumps(gm.compile(text, tensors)))
    np.testing.assert_array_equal(program(), 2 * x)
    np.testing.assert_array_equal(program({given: 3.0}), 3 * x)
    np.testing.assert_array_equal(program({written: 3.0}, **{given: 4.0}), 4 * x)
    np.testing.assert_array_equal(eval(f"program({written}=5.0)"), 5 * x)


@pytest.mark.parametrize(("written", "given"), SPELLINGS)
def test_an_output_comes_back_as_it_was_asked_for(written, given):
    text = f"{written}[i] = 2 * x[i]"
    results = gm.run(text, {"x": x}, outputs=[given], format={written: "hash"})
    assert list(results) == [given] and results[given].format.levels == ("hash",)
    assert gm.run(text, {"x": x}, format={given: "hash"}).format.levels == ("hash",)
    both = gm.run(text, {"x": x}, outputs=[given, written])
    np.testing.assert_array_equal([both[given], both[written]], [2 * x, 2 * x])


@pytest.mark.parametrize("names", [(MICRO, MU, MU), (MU, MICRO, BOLD_MU), (MU, MU, MICRO)])
def test_a_linear_operators_vector_is_found_in_any_spelling(names):
    written, key, vector = names
    operator = gm.linear_operator(f"y[i] = 2 * {written}[i]", {key: x}, vector)
    np.testing.assert_array_equal(operator @ (x + 1), 2 * x + 2)


def test_two_spellings_in_one_program_stay_two_names():
    text = f"t = {MICRO} - {MU}"
    assert gm.run(text, {MICRO: 5, MU: 3}).item() == 2
    with pytest.raises(gm.ProgramError, match="unknown name"):
        gm.run(text, {MU: 3})
    with pytest.raises(gm.ProgramError, match="one name to Python"):
        gm.run(text, {BOLD_MU: 3})


def test_two_spellings_of_one_key_are_refused_unless_one_is_exact():
    assert gm.run(f"t = {MU}", {MICRO: 5, MU: 3}).item() == 3
    with pytest.raises(gm.ProgramError, match="two spellings"):
        gm.run(f"t = {MU}", {MICRO: 5, BOLD_MU: 3})
