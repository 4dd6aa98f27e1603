"""Random sums of differences on badly conditioned inputs, judged as written in extended precision.

The inputs have large offsets, near-duplicate rows, near-exact fits, full and empty rows, and values
of a wide range.
"""

import re
import traceback
from dataclasses import dataclass
from random import Random

import numpy as np
import scipy.sparse as sp

from galley_mlir.logical.accuracy.checks import most_loss
from tests.programs.case import run
from tests.reference.rounding import evaluate_rounded

ROWS, COLUMNS, RANK, CENTRES = 36, 44, 2, 5
SLACK = 8
"""On top of the loss that a check lets pass, for the roundings in the terms of an expansion."""

SHAPES = {
    **dict.fromkeys("XYAMB", (ROWS, COLUMNS)),
    **dict.fromkeys("mvsy", (COLUMNS,)),
    **dict.fromkeys("uwx", (ROWS,)),
    "C": (CENTRES, COLUMNS),
    "Z": (ROWS, CENTRES),
    "U": (ROWS, RANK),
    "V": (COLUMNS, RANK),
}
DIFFERENCES = (
    "(X[i,j] - m[j])",
    "(m[j] - X[i,j])",
    "(X[i,j] + -1 * m[j])",
    "((X[i,j] - m[j]) / s[j])",
    "(X[i,j] - sum[l](X[l,j]) / 36)",
    "(X[i,j] - Y[i,j])",
    "(X[i,j] - C[c,j])",
    "(X[i,j] - X[c,j])",
    "(X[i,j] - u[i] * m[j])",
    "(X[i,j] - sum[k](U[i,k] * V[j,k]))",
    "(x[i] - y[j])",
    "abs(X[i,j] - m[j])",
    "exp(A[i,j])",
    "(X[i,j] == 0)",
    "(1 - B[i,j])",
)
WEIGHTS = ("v[j]", "w[i]", "abs(v[j])", "s[j]", "M[i,j]", "3")
WHOLE_PROGRAMS = (
    "a[j] = sum[i](X[i,j]) / 36\nr[j,k] = sum[i]((X[i,j] - a[j]) * (X[i,k] - a[k]))",
    "r[j,k] = sum[i]((X[i,j] - m[j]) * (X[i,k] - m[k]))",
    "r[j,k] = sum[i]((X[i,j] - Y[i,j]) * (X[i,k] - Y[i,k]))",
    "r[i,c] = sum[j]((X[i,j] - m[j]) * (C[c,j] - m[j]))",
    "r[j,k] = sum[i](abs(w[i]) * (X[i,j] - m[j]) * (X[i,k] - m[k]))",
    "D[i,j] = X[i,j] - m[j]\nr[j] = sum[i](D[i,j] * D[i,j]) + sum[i](D[i,j])",
    "r[i,c] = sqrt(sum[j]((X[i,j] - X[c,j]) ** 2))",
    "r[i] = min[c](sum[j]((X[i,j] - C[c,j]) ** 2))",
    "r = sum[i,c](abs(Z[i,c]) * sum[j]((X[i,j] - C[c,j]) ** 2))",
    "r = sum[i]((sum[j]((X[i,j] - m[j]) * v[j])) ** 2)",
    "r = sum[i,j]((X[i,j] - sum[k](U[i,k] * V[j,k])) ** 2 + s[j] * (X[i,j] - m[j]) ** 2)",
    "r[i,c] = sum[j]((X[i,j] - m[j]) * C[c,j])",
    "r[j,c] = sum[i]((X[i,j] - m[j]) * Z[i,c])",
    "r[i,c] = sum[j](exp(A[i,j]) * C[c,j])",
    "r[i,c] = sum[j](exp(A[i,j]) * abs(C[c,j]))",
    "r[i,c] = sum[j]((1 - B[i,j]) * (1 - B[c,j]) * y[j])",
    "r[i] = sum[j]((1 - B[i,j]) * (X[i,j] - m[j]) ** 2)",
    "r[i,c] = sum[j](exp(A[i,j]) * exp(A[c,j]))",
    "r = sum[i,j]((sum[k](U[i,k] * V[j,k]) - u[i] * m[j]) ** 2)",
)


def _program(random):
    if random.random() < 0.25:
        return random.choice(WHOLE_PROGRAMS)
    factor = random.choice(DIFFERENCES) + random.choice(
        ("", "", " ** 2", " ** 2", " ** 2", " ** 3")
    )
    weights = random.sample(WEIGHTS, random.choice((0, 0, 1, 1, 2)))
    if random.random() < 0.2:
        weights.append(random.choice([x for x in DIFFERENCES if "[c," not in x]))
    if "==" in factor or "B" in factor:
        weights.append("y[j]")
    body = " * ".join(random.sample([factor, *weights], 1 + len(weights)))
    indices = [index for index in "ijc" if re.search(rf"[\[,]{index}[\],]", body)]
    reduced = random.choice([["i"], ["j"], ["j"], ["i", "j"]])
    kept = ",".join(index for index in indices if index not in reduced)
    return f"r{f'[{kept}]' if kept else ''} = sum[{','.join(reduced)}]({body})"


def _inputs(rng, dtype):
    digits = np.finfo(dtype).precision

    def noise(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    def wide(*shape):
        return noise(*shape) * 10.0 ** (rng.uniform(-0.5, 0.5, shape) * rng.choice([0, 0, digits]))

    def near(values):
        return values * (1 + noise(*values.shape) * rng.choice([0, 10 ** -rng.uniform(1, digits)]))

    is_complex = np.dtype(dtype).kind == "c"
    arrays = {name: wide(*shape) for name, shape in SHAPES.items()}
    offset = 10 ** rng.uniform(0, digits - 1)
    stored = rng.random((ROWS, COLUMNS)) < 0.02
    stored[:, rng.random(COLUMNS) < 0.03] = stored[rng.random(ROWS) < 0.03] = True
    stored[rng.random(ROWS) < rng.choice([0, 0.1])] = False
    if rng.random() < 0.15:
        stored[:] = True
    match rng.integers(4):
        case 0:  # columns far from zero, some of which are full
            m = offset * (rng.random(COLUMNS) < 0.5) * stored.any(axis=0)
            stored[:, m.argmax()] = True
            X, arrays["m"] = m + noise(ROWS, COLUMNS), m + noise(COLUMNS) * rng.integers(2)
        case 1:  # a near-exact fit, on a block
            rows, columns = (rng.random((n, 1)) < 0.25 for n in (ROWS, COLUMNS))
            arrays["U"], arrays["V"] = arrays["U"] * rows, arrays["V"] * columns
            arrays["U"][:, 1] *= rng.integers(2)
            arrays["u"], arrays["m"] = arrays["U"][:, 0], arrays["V"][:, 0]
            X, stored = near(arrays["U"] @ arrays["V"].T), rows & columns.T
        case 2:  # rows that nearly repeat
            copied = rng.integers(0, 6, ROWS)
            X, stored = near(arrays["X"][copied]), stored[copied]
            arrays["m"] = near(X[0] * stored[0])
        case _:
            X = arrays["X"]
    X = X * stored
    arrays |= {
        "X": X,
        "Y": near(X),
        "B": stored,
        "C": near(X[rng.integers(0, ROWS, CENTRES)]),
        "A": stored * (noise(ROWS, COLUMNS) - rng.choice([0, 2, 7]) * digits),
        "M": (rng.random((ROWS, COLUMNS)) < 0.1) * arrays["M"],
        "x": offset + noise(ROWS),
        "y": offset + noise(COLUMNS),
        "s": 0.5 + rng.random(COLUMNS),
    }
    for name in "vw":  # weights that add up to nothing hide the size of their terms
        arrays[name] -= arrays[name].mean() * rng.integers(2)
    return {name: array.astype(dtype) for name, array in arrays.items()}


@dataclass(frozen=True)
class BadlyConditioned:
    """All that it needs follows from the seed, and `options` are those of `run`."""

    seed: int
    options: dict

    @property
    def text(self):
        return _program(Random(self.seed))

    def arrays(self):
        rng = np.random.default_rng(self.seed)
        dtypes = ["float64"] * 5 + ["float32"] * 2
        if self.options.get("backend") != "duckdb" and not re.search("min|sqrt|abs", self.text):
            dtypes += ["complex64", "complex128"]
        used = set(re.findall(r"\w+", self.text))
        return {name: x for name, x in _inputs(rng, rng.choice(dtypes)).items() if name in used}

    def fault(self):
        arrays = self.arrays()
        right, error = evaluate_rounded(self.text, arrays)
        tensors = {name: sp.csr_array(x) if name in "XYAMB" else x for name, x in arrays.items()}
        try:
            found = run(self.text, tensors, self.options).to_numpy()
        except Exception as raised:
            return f"{type(raised).__name__}\n{traceback.format_exc(-8)}"
        limits = np.finfo(found.dtype)
        allowed = SLACK * most_loss(found.dtype) * error + limits.tiny / limits.eps
        is_wrong = ~(abs(found - right) <= allowed) & (abs(right) + allowed < limits.max)
        if found.dtype.kind == "f" and any(self.text.endswith(f"]({x} ** 2)") for x in DIFFERENCES):
            is_wrong |= found < 0
        if not is_wrong.any():
            return None
        at = tuple(np.argwhere(is_wrong)[0]) if is_wrong.ndim else ()
        return f"lost digits\n{found[at]!r} at {at}, for {right[at]} give or take {error[at]}"

    def __repr__(self):
        return f"BadlyConditioned({self.seed}, {self.options}):\n{self.text}"
