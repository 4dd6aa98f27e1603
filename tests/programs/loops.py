"""Random loops. Many bodies are monotone, and many only look so.

Values are small and exact, so that the reference decides when each loop ends.
"""

import re
from textwrap import indent

import numpy as np

from tests.programs.case import Case, Input
from tests.programs.inputs import random_format
from tests.reference import UndecidedError, UnfinishedError

_MOST_PASSES = 40
_TRUE_PATHS = (
    "x[i] + W[i,j]",
    "W[j,i] + x[i]",
    "{other}(x[i], W[i,j])",
    "where(A[i,j], x[i], {none})",
    "where(A[j,i], x[i], {far})",
    "where(A[i,j], x[i] + c[j], {none})",
    "where(A[i,j] & m[i], x[i], {none})",
    "where(A[i,j] | A[j,i], x[i], {none})",
    "x[i] * N[i,j]",
    "x[i] + W[i,j] + a",
    "{op}[l](x[l] + W[l,i]) + W[i,j]",
)
_FALSE_PATHS = (
    "W[i,j] - x[i]",
    "x[i] - W[i,j]",
    "x[i] * S[i,j]",
    "x[i] * a + W[i,j]",
    "where(A[i,j], -x[i], {none})",
    "where(A[i,j], abs(x[i]), {none})",
    "where(A[i,j], x[i] % 5, {none})",
    "where(A[i,j], x[i] + x[j], {none})",
    "where(A[i,j], x[i] - x[j], {none})",
    "where(A[i,j] & (x[i] > 2), x[i], {none})",
    "where(A[i,j] & (x[i] < 3), c[i], {none})",
    "where(A[i,j], x[p[i]], {none})",
    "where(A[i,j], x[i], c[j])",
    "where(A[i,j] & (i < k), x[i], {none})",
    "x[i] + W[i,j] - {dtype}(k)",
    "x[i] + W[i,j] + {dtype}(k % 3)",
    "x[i] + W[i,j] - max[l](where(m[l], x[l] % 2, 0))",
)
_TRUE_UPDATES = (
    *["x[j] = {op}(x[j], {offer})"] * 4,
    "x[j] = {op}({offer}, x[j], c[j])",
    "x[j] = {op}(b[j], {offer})",
    "y[j] = {offer}\nx[j] = {op}(x[j], y[j])",
    "y[j] = {offer}\nx[j] = where(y[j] {better} x[j], y[j], x[j])",
    "x[j] = where(m[j], {op}(x[j], {offer}), x[j])",
    "x[j] = {op}(x[j], {offer})\nx[j] = {op}(x[j], {offer})",
    "x[j] = {op}(x[j], {op}[i](z[i] + W[i,j]))\nz[j] = {op}(z[j], {offer})",
    "y[j] = {op}(x[j], {offer})\nwhen[j] = where(y[j] != x[j], k, when[j])\nx[j] = y[j]",
)
_FALSE_UPDATES = (
    "x[j] = {offer}",
    "x[j] = {op}(c[j], {offer})",
    "x[j] = {other}(x[j], {offer})",
    "x[j] = {op}(x[j] + 1, {offer})",
    "x[j] = {op}(x[p[j]], {offer})",
    "x[j] = {op}(x[j], {offer}) - {dtype}(m[j])",
    "x[j] = {op}(x[j], {offer}, {other}[i](x[i]) - c[j])",
    "x[j] = where(j == k, b[j], {op}(x[j], {offer}))",
    "y[j] = {op}(x[j], {offer})\nx[j] = z[j]\nz[j] = y[j]",
    "x[j] = {op}(x[j], {offer})\nW[i,j] = W[j,i]",
    "x[j] = {op}(x[j], {offer})\nm[j] = ~m[j]\nx[j] = where(m[j], x[j], c[j])",
)
_TRUE_SETS = (
    "x[j] = x[j] | any[i](x[i] & A[i,j])",
    "x[j] = x[j] | (m[j] & any[i](x[i] & A[j,i]))",
    "x[j] = x[j] & all[i](x[i] | ~A[i,j])",
    "x[j] = x[j] & any[i](x[i] & A[i,j])",
    "x[j] = b[j] | any[i](x[i] & A[i,j])",
    "z[j] = any[i](z[i] & A[i,j]) & ~x[j]\nx[j] = x[j] | z[j]",
    "y[j] = any[i](x[i] & A[i,j]) & ~x[j]\nwhen[j] = where(y[j], k, when[j])\nx[j] = x[j] | y[j]",
    "x[j] = x[j] & (sum[i](A[j,i] * x[i]) >= h)",
    "y[j] = sum[i](N[i,j] * x[i])\nx[j] = x[j] & (y[j] >= h)",
    "x[j] = x[j] | (sum[i](N[i,j] * x[i]) >= h)",
    "x[j] = x[j] & (sum[i](S[i,j] * x[i]) >= 0)",
    "x[j] = x[j] | (sum[i](S[i,j] * ~x[i]) < c[j])",
    "y[j] = x[j] & (sum[i](A[j,i] * x[i]) <= h)\nwhen[j] = where(y[j], h, when[j])\n"
    "x[j] = x[j] & ~y[j]\nh = h + ~any[j](y[j])",
    "x[j] = x[j] & (sum[i,l](A[j,i] * A[i,l] * x[l]) >= h)",
)
_FALSE_SETS = (
    "x[j] = any[i](x[i] & A[i,j])",
    "x[j] = x[j] ^ any[i](x[i] & A[i,j])",
    "x[j] = x[j] | any[i](~x[i] & A[i,j] & m[i])",
    "x[j] = x[j] & ~any[i](x[i] & A[i,j] & (i < j))",
    "x[j] = (x[j] | any[i](x[i] & A[i,j])) & (j != k)",
    "x[j] = x[j] | any[i](x[i] & A[i,j] & (i < k))",
    "x[j] = x[j] | all[i](x[i] | ~A[i,j])",
    "x[j] = x[j] | any[i,l](x[i] & x[l] & A[i,j] & A[l,j] & (i < l))",
    "x[j] = sum[i](N[i,j] * x[i]) >= h",
    "x[j] = sum[i](A[i,j] * x[i]) % 2 == 1",
    "x[j] = x[j] & (sum[i,l](A[j,i] * A[i,l] * A[l,j] * x[i] * x[l]) >= 1)",
    "x[j] = x[j] & (sum[i](N[i,j] * x[i] * (i >= k)) >= h)",
    "x[j] = x[j] & (sum[i](N[i,j] * x[i]) * 8 >= sum[i](x[i]))",
    "y[j] = sum[i](N[i,j] * x[i])\nx[j] = x[j] & (y[j] >= h)\nN[i,j] = N[i,j] * x[j]",
)
_LEVELS = (
    "x[j] = where((x[j] < 0) & any[i](A[i,j] & (x[i] == k)), k + 1, x[j])",
    "x[j] = where((x[j] < 0) & any[i](A[i,j] & (x[i] >= 0)), k + 1, x[j])",
    "x[j] = where((x[j] < 0) & (sum[i](A[i,j] * (x[i] < 0)) <= h), k, x[j])",
    "x[j] = where(any[i](A[i,j] & (x[i] == k)), k + 1, x[j])",
    "x[j] = min(x[j], x[x[j]], min[i](where(A[i,j], x[i], x[j])))",
    "x[j] = x[j] | (sum[i](A[i,j] * (x[i] >= 0)) > 1)",
)
_MATRICES = {
    "bool": (
        "X[q,j] = X[q,j] | any[i](X[q,i] & A[i,j])",
        "X[q,j] = X[q,j] | any[i](X[q,i] & X[i,j])",
        "X[q,j] = X[q,j] | any[i](A[q,i] & X[i,j]) | X[j,q]",
        "X[q,j] = X[q,j] & (sum[i](X[q,i] * X[i,j]) >= 1)",
        "X[q,j] = X[q,j] ^ any[i](X[q,i] & A[i,j])",
        "X[q,j] = any[i](X[j,i] & A[i,q])",
    ),
    "number": (
        "X[q,j] = {op}(X[q,j], {op}[i](X[q,i] + W[i,j]))",
        "X[q,j] = {op}(X[q,j], {op}[i](X[q,i] + X[i,j]))",
        "X[q,j] = {op}(X[q,j], {op}[i](where(A[i,j], X[q,i], {none})))",
        "X[q,j] = {op}(X[j,q], {op}[i](X[q,i] + W[i,j]))",
        "X[q,j] = {op}(X[q,j], X[q,k % n] + X[k % n,j])",
    ),
}
_LINEAR = (
    "x[j] = sum[i](S[i,j] * x[i]) + c[j]",
    "x[j] = x[j] + sum[i](N[i,j] * x[i])",
    "x[j] = x[j] - sum[i](A[i,j] * z[i])\nz[j] = x[j] * m[j]",
    "y = sum[i](x[i] * m[i]) % 4\nx[j] = sum[i,l](S[j,i] * N[i,l] * x[l]) % 7 + {dtype}(y)",
    "x[j] = cumsum[j](x[j] * m[j]) % 9",
    "x[j] = top[j](sum[i](N[i,j] * x[i]) % 16, 3) + c[j]",
    "x[j] = x[p[j]] + S[k % n,j]",
)
_GRAMMAR = {
    "T": (
        *("x[@]", "x[@]", "~x[@]", "z[@]", "~z[@]", "m[@]", "(v[@] < 0)", "(v[@] >= 0)"),
        *("(v[@] == k)", "(v[@] <= h)", "(v[@] > c[@])"),
    ),
    "B": (
        *("<T>", "<T>", "(<B> & <T>)", "(<B> | <T>)", "~<B>", "(<I> >= h)", "(<I> < v[@])"),
        *("any[#](A[#,@] & <T#>)", "any[#](A[@,#] & <B#>)", "all[#](~A[#,@] | <T#>)"),
        *("(sum[#](A[@,#] * <T#>) <= h)", "(sum[#](N[#,@] * <T#>) >= h)"),
    ),
    "V": ("v[@]", "v[@]", "v[@]", "c[@]", "(v[@] + 1)", "k", "h", "where(<T>, v[@], c[@])"),
    "I": (
        *("<V>", "min(<I>, <V>)", "max(<I>, <V>)", "where(<B>, <V>, <V>)", "(<I> + c[@])"),
        *("min[#](where(A[#,@], <V#>, 99))", "max[#](where(A[#,@] & <T#>, <V#>, -9))"),
        *("sum[#](S[#,@] * <T#>)", "sum[#](N[@,#] * <V#>) % 11"),
    ),
}
"""Booleans and integers along the index @. `#` is a new index, and `<T#>` a part along that."""
_STATEMENTS = (
    *("z[j] = <B>", "z[j] = z[j] | <B>", "z[j] = <B> & ~x[j]", "h = h + ~any[j](<B>)"),
    *("v[j] = min(v[j], <I>)", "v[j] = max(v[j], <I>)", "v[j] = where(<B>, k, v[j])"),
    "v[j] = where(<B> & (v[j] < 0), <I>, v[j])",
)
_LAST_STATEMENTS = ("x[j] = x[j] | <B>", "x[j] = x[j] & <B>", "x[j] = x[j] | <B>", "x[j] = <B>")
_ENDS = (
    *["while changed({state}):\n{body}"] * 6,
    "while changed({state}) & (k < {count}):\n{body}",
    "while changed({state}) | (k < {count}):\n{body}",
    "while changed({main}):\n{body}",
    "while k < {count}:\n{body}",
    "for t in range({count}):\n{body}",
    "for t in range(n % 7 + 2, 0, -2):\n{body}",
    "for t in range(1, n):\n{body}",
    "more = True\nwhile more:\n    old{at} = {main}{at}\n{body}\n    more = {moved}",
    "while True:\n    old{at} = {main}{at}\n{body}\n    if ~{moved}: break",
    "while changed({state}):\n{broken}",
    "for t in range({count} + 3):\n{broken}",
)
_BREAKS = ("k == 2", "k > 4", "sum{at}({main}{at} != {first}{at}) > 3", "k < 0")
_EXTRAS = ("s = s + sum{at}({main}{at} > 0)", "s = max(s, sum{at}({main}{at} == {first}{at}))")


def random_loop(random, options=True):
    """A case whose answer, or whose state at `max_steps`, is mostly decided."""
    while True:
        case = _Generator(random).case(options)
        try:
            values = case.expected()
        except UndecidedError:
            continue
        except UnfinishedError as error:
            values = {name: x for name, x in error.state.items() if name in case.outputs}
        if values and all(2 * value.open.sum() <= value.open.size for value in values.values()):
            return _sometimes_unlimited(random, case)


def _sometimes_unlimited(random, case):
    if random.random() < 0.4:
        return case
    try:
        case.expected()
    except UnfinishedError:
        return case
    return case.with_options(max_steps=None)


class _Generator:
    def __init__(self, random):
        self.random, self.rng = random, np.random.default_rng(random.getrandbits(32))
        self.n = random.choice((1, 2, 6, 12, 12, 24, 24, 40))
        self.dtype = np.dtype(random.choice(["float64"] * 4 + ["int64"] * 4 + ["f4", "i4", "i1"]))
        self.op, self.other = random.choice([("min", "max")] * 2 + [("max", "min")])
        self.is_awkward = random.random() < 0.2
        self.pattern = self._pattern()

    def case(self, has_options):
        random = self.random
        body, main, start = random.choices(
            (self._paths, self._sets, self._levels, self._matrix, self._linear, self._drawn),
            (9, 6, 2, 2, 2, 9),
        )[0]()
        at = "[j]" if main == "x" else "[q,j]"
        words = self._words() | {"main": main, "at": at, "first": main + "0"}
        lines = body.format(**words).split("\n")
        state = [x for x in (main, "z", "v") if any(line.startswith(f"{x}[") for line in lines)]
        lines += [random.choice(_EXTRAS).format(**words)] * (random.random() < 0.15)
        lines.insert(random.choice((0, len(lines), len(lines))), "k = k + 1")
        broken = lines.copy()
        stop = f"if {random.choice(_BREAKS).format(**words)}: break"
        broken.insert(random.randint(0, len(lines)), stop)
        text = random.choice(_ENDS).format(
            **words,
            state=", ".join(state),
            count=random.choice((0, 1, 3, 5, 9)),
            moved=f"any{at}({main}{at} != old{at})",
            body=indent("\n".join(lines), "    "),
            broken=indent("\n".join(broken), "    "),
        )
        if random.random() < 0.12:
            again = f"{main}{at} = where(j % 3 == u, {main}0{at}, {main}{at})"
            text = "for u in range(3):\n" + indent(f"{again}\n{text}", "    ")
        if len(re.findall(r"\bk\b", text)) == 2 and random.random() < 0.7:
            text = re.sub(r"\n *k = k \+ 1", "", text)
        text = "".join(f"{x} = 0\n" for x in "ks" if f" {x} = " in text) + text
        assigned = dict.fromkeys(re.findall(r" (z|v|y|when|s|k)(?:\[j])? = ", text))
        outputs = (main, *(x for x in assigned if random.random() < (0.25 if x in "yk" else 0.7)))
        limit = random.choice((0, 1, 2, 3, 5)) if random.random() < 0.12 else _MOST_PASSES
        options = {"max_steps": limit} | (self._options(main, start) if has_options else {})
        return Case("", self._inputs(main, start), outputs, options).with_text(text)

    def _words(self):
        sign = "" if self.op == "min" else "-"
        none = f"{sign}inf" if self.dtype.kind == "f" else str(self._none())
        better = "<" if self.op == "min" else ">"
        own = {"op": self.op, "other": self.other, "dtype": self.dtype.name}
        return own | {"none": none, "far": f"{sign}50", "better": better}

    def _none(self):
        """What stands for no path. For integers, a sum with it may or may not wrap around."""
        if self.dtype.kind == "f":
            return np.inf if self.op == "min" else -np.inf
        limits = np.iinfo(self.dtype)
        end = limits.max if self.op == "min" else limits.min + 1
        return end if self.is_awkward else end // 4

    def _paths(self):
        random = self.random
        path = random.choice(_TRUE_PATHS if random.random() < 0.65 else _FALSE_PATHS)
        update = random.choice(_TRUE_UPDATES if random.random() < 0.75 else _FALSE_UPDATES)
        labels = self.rng.permutation(self.n).astype(self.dtype)
        start = self._sources(self.n) if random.random() < 0.6 else Input(self._spoilt(labels))
        return update.replace("{offer}", f"{{op}}[i]({path})"), "x", start

    def _sets(self):
        body = self.random.choice(_TRUE_SETS if self.random.random() < 0.6 else _FALSE_SETS)
        self.dtype = np.dtype(np.int64) if self.random.random() < 0.7 else self.dtype
        shrinks = "x[j] = x[j] &" in body
        members = self.rng.random(self.n) < (0.9 if shrinks else 0.1)
        members[0] |= not shrinks
        return body, "x", self._stored(members, members, False, dense=0.6)

    def _levels(self):
        levels = np.where(self.rng.random(self.n) < 0.05, 0, -1)
        levels[0] = 0
        body = self.random.choice(_LEVELS)
        levels = self.rng.permutation(self.n) if "x[x[" in body else levels
        return body, "x", self._stored(levels, levels != -1, -1, dense=0.7)

    def _matrix(self):
        self.n = min(self.n, 12)
        self.pattern, shape = self._pattern(), (self.n, self.n)
        if self.random.random() < 0.5:
            return self.random.choice(_MATRICES["number"]), "X", self._sources(shape)
        start = self._pattern()
        return self.random.choice(_MATRICES["bool"]), "X", self._stored(start, start, False)

    def _linear(self):
        self.dtype = np.dtype(self.random.choice(("int64", "float64")))
        stored = self.rng.random(self.n) < 0.3
        start = self._stored(self._numbers(self.n, -2, 4), stored, 0, dense=0.5)
        return self.random.choice(_LINEAR), "x", start

    def _drawn(self):
        """A few statements from the grammar, on two sets and a vector of integers."""
        random, self.dtype = self.random, np.dtype(np.int64)
        lines = [*random.sample(_STATEMENTS, random.randint(0, 2)), random.choice(_LAST_STATEMENTS)]
        random.shuffle(lines)
        members = self.rng.random(self.n) < (0.9 if "x[j] = x[j] &" in "".join(lines) else 0.15)
        body = "\n".join(self._expanded(line, "jil") for line in lines)
        return body, "x", self._stored(members, members, False, dense=0.6)

    def _expanded(self, form, indices):
        """The form along the first of these indices. The others are free for its aggregates."""

        def part(found):
            along = indices[1:] if found[2] else indices
            forms = [x for x in _GRAMMAR[found[1]] if along[1:] or "#" not in x]
            return self._expanded(self.random.choice(forms), along)

        form = re.sub(r"<([A-Z])(#?)>", part, form)
        return form.replace("@", indices[0]).replace("#", indices[1:2])

    def _inputs(self, main, start):
        n, pattern, random = self.n, self.pattern, self.random
        weights = self._numbers((n, n), random.choice((0, 1, 1, 1, -1)), 6)
        weights = self._spoilt(weights if self.op == "min" else -weights)
        return {
            **dict.fromkeys((main, main + "0", "b", "z"), start),
            "A": self._stored(pattern, pattern, False),
            "W": self._stored(weights, pattern, self._none()),
            "N": self._stored(self._numbers((n, n), 1, 3), pattern, 0),
            "S": self._stored(self._numbers((n, n), -2, 3), pattern, 0),
            "c": Input(self._numbers(n, 0, 9)),
            "m": Input(self.rng.random(n) < 0.8),
            "p": Input(self.rng.integers(0, n, n)),
            "v": Input(self.rng.integers(-1, 9, n) if n % 3 else np.where(np.arange(n), -1, 0)),
            "when": Input(np.full(n, -1)),
            "a": Input(np.asarray(random.choice((1, 2, 0, -1))), "python"),
            "h": Input(np.asarray(random.choice((1, 2, 2, 3)))),
            "n": Input(np.asarray(n), "python"),
        }

    def _pattern(self):
        """Random edges, often along a path, so that changes take many passes to spread."""
        random, n = self.random, self.n
        edges = self.rng.random((n, n)) < random.choice((0, 0.3, 1, 2, 4)) / n
        edges |= np.eye(n, k=1, dtype=bool) & (random.random() < 0.6)
        return edges | edges.T if random.random() < 0.5 else edges

    def _numbers(self, shape, low, high):
        return self.rng.integers(low, high, shape).astype(self.dtype)

    def _spoilt(self, values):
        if not self.is_awkward or self.dtype.kind != "f" or self.random.random() < 0.4:
            return values
        odd = self.dtype.type(self.random.choice((np.nan, np.nan, np.inf, -np.inf)))
        return np.where(self.rng.random(values.shape) < 0.08, odd, values)

    def _sources(self, shape):
        stored = self.rng.random(shape) < 0.08
        stored.flat[0] = True
        return self._stored(self._spoilt(self._numbers(shape, 0, 3)), stored, self._none(), 0.6)

    def _stored(self, values, stored, fill, dense=0.1):
        random, fill = self.random, values.dtype.type(fill)
        values = np.where(stored, values, fill)
        if random.random() < dense:
            return Input(values)
        usual = (("dense", "compressed")[-values.ndim :], tuple(range(values.ndim)))
        form = usual if random.random() < 0.75 else random_format(random, values.ndim)
        if values.ndim == 2 and fill == 0 and random.random() < 0.5:
            form = random.choice(("csr", "csr", "csc"))
        return Input(values, form, fill, stored)

    def _options(self, main, start):
        random, options = self.random, {"threads": self.random.choice((1, 1, 2))}
        options["hurry"] = random.getrandbits(16)
        if random.random() < 0.1:
            options["format"] = {main: random_format(random, start.values.ndim)}
        if random.random() < 0.07:
            options["passes"] = "stock"
        if random.random() < 0.2:
            options["strain"] = random.getrandbits(16)
        if random.random() < 0.07:
            options["memory_limit"] = int(2 ** random.uniform(10, 20))
        return options
