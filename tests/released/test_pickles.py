"""Each release's pickles load, and today's depend on no module that may move."""

import io
import pickle
import pkgutil

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.frontend.lazy import elementwise, reductions
from galley_mlir.frontend.lazy.graph import Node
from galley_mlir.frontend.lazy.lowering import lower_to_inputs
from galley_mlir.frontend.user_operators import registry as user_operators
from galley_mlir.ir.dependencies import operands_first
from tests.released import samples
from tests.released.samples import A, N

RELEASES = sorted(path.stem for path in samples.FOLDER.glob("*.xz"))


@pytest.fixture(scope="module")
def made():
    return samples.samples()


@pytest.fixture(scope="module", params=[*RELEASES, "today"])
def loaded(request, made):
    """Gives a sample, by way of the pickle that one release or today's code makes of it."""
    if request.param == "today":
        return lambda name: copied(made[name])
    return lambda name: pickle.loads(samples.read(request.param)[name])


def copied(value):
    return pickle.loads(pickle.dumps(value))


class StandIn:
    """Takes whatever a pickle would give to one of our classes or functions."""

    def __init__(self, *args, **options):
        pass

    def __setstate__(self, state):
        pass


def names_in(data):
    """Our classes and functions that a pickle names, as `module:name`. None is imported."""
    names = set()

    class Lister(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("galley_"):
                names.add(f"{module}:{name}")
                return StandIn
            return super().find_class(module, name)

    Lister(io.BytesIO(data)).load()
    return names


def exists(name):
    try:
        return callable(pkgutil.resolve_name(name))
    except (ImportError, AttributeError):
        return False


def program_of(lazies):
    """The graph in a form that can be compared, and its inputs."""
    program, inputs = lower_to_inputs(lazies)
    return program, {name: np.asarray(x.value).tolist() for name, x in inputs.items()}


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_in_a_released_pickle_is_where_it_was(release):
    names = set().union(*map(names_in, samples.read(release).values()))
    assert "galley_mlir:LazyArray" in names
    gone = sorted(name for name in names if not exists(name))
    assert not gone, "Users' pickles hold these names. Keep each importable from its old module."


def test_new_pickles_name_only_what_cannot_move(made):
    tied_to_a_class = {"errors", "estimator"}
    names = names_in(pickle.dumps([made[name] for name in made.keys() - tied_to_a_class]))
    assert {name.partition(":")[0] for name in names} == {"galley_mlir"}


def test_the_samples_have_every_kind_of_node(made):
    roots = [x._view.node for x in made["lazy arrays"].values()]
    kinds = set(map(type, operands_first(roots, lambda node: node.operands)))
    assert kinds == set(Node.__subclasses__())


def test_lazy_arrays_have_numpys_values(loaded):
    lazies = loaded("lazy arrays")
    for name, result in zip(lazies, gm.compute(*lazies.values()), strict=True):
        expected = samples.LAZY[name](A, N)
        np.testing.assert_allclose(result.to_numpy(), expected, err_msg=name, strict=True)


def test_operators_are_this_releases_own(loaded, made):
    for old, new in zip(loaded("every operator"), made["every operator"], strict=True):
        assert old._view.node.expr.op is new._view.node.expr.op


def test_a_sparse_argmax_keeps_its_operators(loaded):
    assert loaded("sparse argmax").item() == 7 * samples.WIDE + 9


def test_an_array_left_over_from_a_trace_still_has_no_value(loaded):
    with pytest.raises(gm.ProgramError, match="made inside jit"):
        gm.compute(loaded("placeholder"))


def test_programs_keep_their_options(loaded, made):
    result = loaded("program")()["y"]
    assert result.format == loaded("format") == made["format"]
    assert loaded("format").order == (1, 0)
    np.testing.assert_array_equal(result, 2 * A)
    np.testing.assert_array_equal(loaded("partial")({"A": A}), 2 * A)
    np.testing.assert_array_equal(loaded("lazy program")(), A.sum(axis=0))


def test_an_explanation_shows_in_every_form(loaded):
    explanation = loaded("explanation")
    assert explanation.to_dict()["steps"][-1]["actual"]["entries"] == 3
    for text in (repr(explanation), explanation.to_html(), explanation.to_json()):
        assert "A[i,j]" in text


def test_an_explanation_loses_nothing(made):
    assert copied(made["explanation"])._report == made["explanation"]._report


def test_errors_keep_their_classes_and_messages(loaded):
    errors = loaded("errors")
    kinds = (ValueError, ValueError, IndexError, TypeError, ValueError, OSError, MemoryError)
    assert all(map(isinstance, errors, kinds))
    assert all(isinstance(error, gm.GalleyError) for error in errors)
    assert {str(error) for error in errors[len(kinds) :]} == {"a message"}


def test_errors_survive_the_pickling_that_dask_installs(made):
    support = pytest.importorskip("tblib.pickling_support")
    for error in made["errors"]:
        support.install(error)
        again = copied(error)
        assert (type(again), str(again)) == (type(error), str(error))


def test_functions_are_found_again(loaded):
    assert loaded("functions") == [getattr(gm, name) for name in samples.FUNCTIONS]
    assert loaded("estimator") is gm.Estimator


@pytest.mark.parametrize("protocol", [0, pickle.HIGHEST_PROTOCOL])
def test_a_deep_and_shared_graph_is_listed_once(protocol):
    """As a tree it would have 2**2000 leaves."""
    x = gm.lazy(A)
    for _ in range(2000):
        x = x * x
    data = pickle.dumps(x, protocol)
    assert len(data) < 1000 * 2000
    assert program_of([pickle.loads(data)]) == program_of([x])


def test_arrays_that_are_pickled_together_still_share_their_work():
    product = gm.lazy(A) @ gm.lazy(A).T
    pair = [product.sum(), product.max()]
    assert program_of(copied(pair)) == program_of(pair)


def test_a_users_operator_goes_by_its_name(monkeypatch):
    monkeypatch.setattr(user_operators, "_defined", {})
    gm.define_operator("either", lambda a, b: a + b - a * b, commutative=True, associative=True)
    op = user_operators.find("either")
    data = pickle.dumps(gm.LazyArray(reductions.reduce(op, elementwise.apply(op, A, N), 1)))
    assert names_in(data) == {"galley_mlir:LazyArray"}
    np.testing.assert_allclose(pickle.loads(data), 1 - ((1 - A) * (1 - N)).prod(axis=1))
    user_operators._defined.clear()
    with pytest.raises(gm.ProgramError, match=r"'either'\. Call define_operator"):
        pickle.loads(data)


@pytest.mark.parametrize("make", [gm.tensor, gm.lazy, lambda x: gm.explain(gm.lazy(x))])
def test_a_newer_or_a_damaged_state_is_refused(make):
    value = make(A)
    state, blank = value.__getstate__(), object.__new__(type(value))
    with pytest.raises(gm.GalleyError, match=r"has version 99.*Upgrade galley-mlir"):
        blank.__setstate__(state | {"version": 99})
    with pytest.raises(gm.GalleyError, match="is corrupt"):
        blank.__setstate__({"version": state["version"]})


def test_a_program_whose_outputs_were_an_iterator():
    program = gm.compile(samples.PROGRAM, {"A": A}, outputs=(name for name in "y"))
    np.testing.assert_array_equal(copied(program)()["y"], 2 * A)


def test_cloudpickle_sends_a_jit_function_that_has_run():
    cloudpickle = pytest.importorskip("cloudpickle")
    double = gm.jit(lambda x: 2 * x, format="csc")
    expected = double(A)
    result = pickle.loads(cloudpickle.dumps(double))(A)
    assert result.format == expected.format
    np.testing.assert_array_equal(result, expected)
