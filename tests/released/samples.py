"""One of each kind of public object that pickles, made through the public names alone.

`pickles/COMMIT.xz` holds what a released commit made of them. To add a release, put its checkout
first on PYTHONPATH and run `python -P tests/released/samples.py COMMIT`. Never write one again.
"""

import lzma
import pickle
import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm

FOLDER = Path(__file__).parent / "pickles"
A = np.array([[0, 2.0, 0, -1], [3, 0, 0, 0], [0, 0.5, 4, 0]])
N = np.array([[5, 0, 3, 1], [0, 0, 2, 7], [6, 4, 0, 0]], np.int32)
WIDE = 2**15
PROGRAM = "y[i,j] = 2 * A[i,j]"

LAZY = {
    "input": lambda a, n: a,
    "view": lambda a, n: np.broadcast_to(a.T[:, None], (2, 4, 5, 3)),
    "select": lambda a, n: np.diagonal(a[::-1, 1:]) + a[1, 0],
    "reshape": lambda a, n: a.reshape(2, 6),
    "concat": lambda a, n: np.concat([a, a], axis=1),
    "take": lambda a, n: a[:, np.array([3, 0, 0])],
    "positions": lambda a, n: np.triu(n, 1),
    "eye": lambda a, n: np.diag(a[0], 1),
    "scalars": lambda a, n: (a * 2.5 + 1j) ** 2,
    "aggregates": lambda a, n: (a @ n.T).max(axis=0) + (n > 1).all(),
    "argmax": lambda a, n: np.argmax(a, axis=1),
    "shared": lambda a, n: (b := a + n) * b - b,
    "solve": lambda a, n: np.linalg.solve(a[:, :3], n),
    "loop": lambda a, n: gm.fori_loop(0, 3, lambda t, x: 2 * x + n, a),
    "gradient": lambda a, n: gm.grad(lambda x, a: (gm.stop_gradient(a) * x).sum() + x.var())(
        n / 2, a
    ),
}
"""Each takes two lazy arrays, or `A` and `N` themselves for the expected value."""

UFUNCS = (
    "add multiply maximum minimum bitwise_and bitwise_or bitwise_xor subtract divide floor_divide "
    "remainder power negative invert less less_equal greater greater_equal equal not_equal isnan "
    "conjugate absolute square sqrt cbrt exp exp2 expm1 log log1p log2 log10 tanh sinh cosh arcsin "
    "arccos arctan arcsinh arccosh arctanh floor ceil trunc rint sign logaddexp hypot sin cos tan "
    "arctan2 copysign nextafter fmod fmax fmin reciprocal signbit isinf isfinite left_shift "
    "right_shift"
).split()
FUNCTIONS = (
    "compile compute define_operator einsum explain from_coords jit lazy linear_operator load run "
    "save tensor"
).split()


def lazy_arrays():
    a, n = gm.lazy(gm.tensor(A, format="csr")), gm.lazy(N)
    return {name: build(a, n) for name, build in LAZY.items()}


def every_operator():
    """Lazy arrays that between them hold each operator that NumPy-style code can write."""
    from scipy.special import expit

    n = gm.lazy(N)
    ufuncs = [getattr(np, name) for name in UFUNCS]
    others = [np.where(n, n, 1), n.astype(float), n.real, (n * 1j).imag, expit(n)]
    return [*(ufunc(*[n] * ufunc.nin) for ufunc in ufuncs), *others]


def sparse_argmax():
    """A large one is written with another operator than a small one."""
    return np.argmax(gm.lazy(gm.from_coords([[7], [9]], 1.0, (WIDE, WIDE))))


def placeholder():
    kept = []
    gm.jit(lambda x: kept.append(x))(A)
    return kept[0]


def errors():
    """Each class of error that a call can raise."""
    x = gm.lazy(A)
    calls = [
        lambda: gm.run("y ="),
        lambda: gm.tensor("text"),
        lambda: x[9],
        lambda: np.cov(x),
        lambda: gm.jit(bool)(A),
        lambda: gm.load("no such file.mtx"),
        lambda: gm.run("C[i,j] = u[i] * u[j]", {"u": np.ones(10**4)}, memory_limit="1MB"),
    ]
    raised = []
    for call in calls:
        try:
            call()
        except gm.GalleyError as error:
            raised.append(error)
    return [*raised, *(kind("a message") for kind in subclasses(gm.GalleyError))]


def subclasses(kind):
    """Those whose names say that they are caught inside the library are left out."""
    found = {kind}.union(*map(subclasses, kind.__subclasses__()))
    return sorted((x for x in found if x.__name__[0] != "_"), key=lambda x: x.__name__)


def samples():
    csc = gm.tensor(sp.csc_array(A))
    return {
        "lazy arrays": lazy_arrays(),
        "every operator": every_operator(),
        "sparse argmax": sparse_argmax(),
        "placeholder": placeholder(),
        "format": csc.format,
        "program": gm.compile(PROGRAM, {"A": A}, format={"y": csc.format}, outputs=["y"]),
        "lazy program": gm.compile(gm.lazy(A).sum(axis=0), threads=1),
        "explanation": gm.explain("y[i] = A[i,j] * A[i,j]", {"A": csc}, analyze=True),
        "errors": errors(),
        "functions": [getattr(gm, name) for name in FUNCTIONS],
        "partial": partial(gm.run, PROGRAM),
        "estimator": gm.Estimator,
    }


def read(commit):
    """Each sample's own pickle, by name."""
    return pickle.loads(lzma.decompress((FOLDER / f"{commit}.xz").read_bytes()))


if __name__ == "__main__":
    pickles = {name: pickle.dumps(sample, 4) for name, sample in samples().items()}
    with open(FOLDER / f"{sys.argv[1]}.xz", "xb") as file:
        file.write(lzma.compress(pickle.dumps(pickles, 4)))
