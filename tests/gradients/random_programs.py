"""Random differentiable programs. NumPy's run of their code on dense arrays is their meaning."""

import math
import re
import textwrap
from dataclasses import dataclass, replace
from random import Random

import numpy as np
from scipy.special import expit

import galley_mlir as gm
from tests.gradients.random_steps import BINARY, FAMILIES, OPERANDS, UNARY
from tests.programs.case import Input
from tests.programs.inputs import random_format

_WORD = re.compile(r"(?<![\w.])[A-Za-z]\b")
_MOST_CELLS = 10**6


def _gate(a, b):
    return np.where(a > 0.1, b * np.log(a), b)


gm.define_operator("ref_gate", _gate)


def _while_loop(condition, body, state):
    while condition(state):
        state = body(state)
    return state


def _fori_loop(lower, upper, body, state):
    for count in range(lower, upper):
        state = body(count, state)
    return state


def _fixpoint(step, state):
    while not np.array_equal(state, after := step(state), equal_nan=True):
        state = after
    return state


def _keep(x, k, axis, largest):
    ranks = np.argsort(np.argsort(-x if largest else x, axis, kind="stable"), axis)
    return np.where(ranks < k, x, 0)


_COMMON = vars(np) | {
    "__builtins__": __builtins__,
    "np": np,
    "sigmoid": expit,
    "relu": lambda x: np.where(x > 0, x, 0),
    "ref_either": lambda a, b: a + b - a * b,
    "ref_gate": _gate,
    "ref_peak": np.maximum,
}
_DENSE = _COMMON | {
    **dict.fromkeys(("float32", "float64"), np.asarray),
    "while_loop": _while_loop,
    "fori_loop": _fori_loop,
    "fixpoint": _fixpoint,
    "keep": _keep,
    "best": lambda x, k: -np.sort(-x)[..., :k],
    "solve": np.linalg.solve,
    "stop_gradient": np.asarray,
    "slope": lambda function, x, known: known,
    "iterate": lambda a, b, method: np.linalg.solve(a, b),
}
_LAZY = _COMMON | {
    "float32": lambda x: gm.lazy(x).astype(np.float32),
    "float64": lambda x: gm.lazy(x).astype(np.float64),
    "eye": lambda n: gm.lazy(np.eye(n, dtype=bool)),
    "while_loop": gm.while_loop,
    "fori_loop": gm.fori_loop,
    "fixpoint": gm.fixpoint,
    "keep": lambda x, k, axis, largest: gm.keep_top_k(x, k, axis=axis, largest=largest),
    "best": lambda x, k: gm.top_k(x, k)[0],
    "solve": np.linalg.solve,
    "stop_gradient": gm.stop_gradient,
    "slope": lambda function, x, known: gm.grad(function)(x),
    "iterate": lambda a, b, method: gm.solve(a, b, method=method, rtol=1e-12),
}


@dataclass(frozen=True)
class Program:
    """Both forms define the `results` and a scalar `loss`. Not every program has a `text`."""

    text: str | None
    code: str
    inputs: dict[str, Input]
    variables: tuple[str, ...]
    results: tuple[str, ...]

    def dense(self, values, stop_gradient=np.asarray):
        return _executed(self.code, _DENSE | {"stop_gradient": stop_gradient}, values)

    def lazy(self, values):
        return _executed(self.code, _LAZY, {name: gm.lazy(x) for name, x in values.items()})

    @property
    def is_single(self):
        return "float32" in self.code or any(x.values.dtype == "f4" for x in self.inputs.values())

    def __str__(self):
        inputs = (
            f"{name} = {x!r}"
            if x.values.size <= 30
            else f"{name}: {x.values.shape}, {x.values.dtype}, {x.form}, fill {x.fill}"
            for name, x in self.inputs.items()
        )
        return "\n".join((self.text or "", "", self.code, "", *inputs, f"by {self.variables}"))


def _executed(code, functions, values):
    names = functions | values
    with np.errstate(all="ignore"):
        exec(code, names)
    return names


def widened(values):
    """The same numbers, with floats in double precision."""
    return values.astype(float) if values.dtype.kind == "f" else values


def random_program(seed, family, as_text=False, medium=False, most=4):
    """Of `most` steps or fewer, one is of this family, which may also be "loops"."""
    random = Random(f"{family} {seed}")
    while True:
        try:
            program = _Generator(random, as_text, medium).program(family, most)
        except _UnfitError:
            continue
        found = program.dense({name: widened(x.values) for name, x in program.inputs.items()})
        if program.variables and all(_is_tame(found[x]) for x in program.results):
            return program


class _UnfitError(Exception):
    """What was drawn has no meaning, or one that differences cannot measure."""


def _is_tame(x):
    return np.size(x) <= _MOST_CELLS and np.ndim(x) <= 3 and (np.abs(x) < 1e4).all()


def _access(name, rank, indices="ijk"):
    return f"{name}[{','.join(indices[:rank])}]" if rank else name


def _called(code, name, formula):
    """The code with a formula of `@` and `#` in place of each call of a function."""
    while found := re.search(rf"\b{name}\(", code):
        depth, args = 0, [""]
        for end in range(found.end(), len(code)):
            depth += (code[end] in "([") - (code[end] in ")]")
            if depth < 0:
                break
            args += [""] if code[end] == "," and not depth else []
            args[-1] += code[end] if depth or code[end] != "," else ""
        call = formula
        for mark, arg in zip("@#", map(str.strip, args), strict=False):
            call = call.replace(mark, arg if re.fullmatch(r"\w+(\[[^]]*])?", arg) else f"({arg})")
        code = f"{code[: found.start()]}({call}){code[end + 1 :]}"
    return code


class _Generator:
    def __init__(self, random, as_text, medium):
        self.random, self.as_text, self.medium = random, as_text, medium
        self.rng = np.random.default_rng(random.getrandbits(32))
        small = (0, 1, 1, *(2, 3, 4, 5) * 4)
        self.extents = [random.choice(small) for _ in range(3)]
        if medium:
            self.extents = [random.randint(50, 300), random.randint(50, 300), random.randint(2, 9)]
        self.dtypes = random.choice((*[["f8"]] * 8, ["f4"], ["f4", "f8"]))
        self.wide = "float32" if self.dtypes == ["f4"] else "float64"
        self.has_ties = random.random() < 0.2
        self.inputs, self.kinds, self.values = {}, {}, {}
        self.text, self.code, self.unread, self.counters, self.count = [], [], [], [], 0

    def program(self, family, most):
        families = [family, *self.random.choices([*FAMILIES], (4, 4, 3, 4, 2, 1), k=3)]
        families = families[: min(self.random.choice((1, 2, 2, 3, 4)), most)]
        self.random.shuffle(families)
        for name in families:
            self._loop() if name == "loops" else self._step(name)
        results = tuple(self.unread)
        text, code = zip(*map(self._term, results), strict=True)
        self._write(f"loss = {' + '.join(text)}", f"loss = {' + '.join(code)}")
        floats = [x for x in self.inputs if self.inputs[x].values.dtype.kind == "f"]
        floats = [x for x in floats if self.kinds[x] != "weight"]
        variables = tuple(x for x in floats if self.random.random() < 0.75)
        text = "\n".join(self.text) if self.as_text else None
        return Program(text, "\n".join(self.code), self.inputs, variables, results)

    def _term(self, name):
        """A result as a scalar, in text and in NumPy style."""
        shape = np.shape(self.values[name])
        text, code = _access(name, len(shape)), name
        if (roll := self.random.random()) < 0.6:
            weight = self._input(shape, "weight")
            text, code = f"{text} * {_access(weight, len(shape))}", f"{code} * {weight}"
        elif roll < 0.85:
            text, code = f"{text} ** 2", f"{code} ** 2"
        return f"{_access('sum', len(shape))}({text})" if shape else text, f"np.sum({code})"

    def _fresh(self, stem):
        self.count += 1
        return f"{stem}{self.count}"

    def _write(self, text, code):
        self.text += [text] if text else []
        self.code += [code] if code else []

    def _define(self, name, text, code):
        try:
            value = _executed(code, _DENSE, self.values)[name]
        except (ValueError, IndexError, ZeroDivisionError) as error:
            raise _UnfitError from error
        if not _is_tame(value):
            raise _UnfitError
        self.values[name], self.kinds[name] = np.asarray(value), "real"
        self._write(text, code)

    def _step(self, family):
        random, latest = self.random, self.unread[-1] if self.unread else None
        steps = [x for x in FAMILIES[family] if x.text or not self.as_text]
        for _ in range(20):
            step = random.choice(steps)
            used = [x for x in dict.fromkeys(_WORD.findall(step.numpy)) if x in OPERANDS]
            names, extents = {}, {}
            fitting = [x for x in used if latest and self._fits(latest, x, {})]
            if fitting or not latest:
                break
        for letter in sorted(used, key=lambda x: (x not in fitting, random.random())):
            known = [x for x in self.values if self._fits(x, letter, extents)]
            if latest in known and not names:
                names[letter] = latest
            elif letter == "t" and self.counters:
                names[letter] = random.choice(self.counters)
            elif known and random.random() < 0.45:
                names[letter] = random.choice(known)
            else:
                names[letter] = self._operand(letter, extents)
            extents |= zip(OPERANDS[letter][0], np.shape(self.values[names[letter]]), strict=True)
        is_cubic = ":, :, None" in step.numpy or "P[:, None]" in step.numpy
        if is_cubic and math.prod(extents.values()) * min(extents.values()) > 30 * _MOST_CELLS:
            raise _UnfitError
        if 0 in extents.values() and ("median" in step.numpy or ".var" in step.numpy):
            raise _UnfitError
        self.unread = [x for x in self.unread if x not in names.values()]
        names |= {x: self._fresh(x) for x in "abcdy"}
        names |= {x.upper(): str(extent) for x, extent in extents.items()}
        names.setdefault("I", "2")
        formulas = {"f": random.choice(UNARY), "h": random.choice(BINARY)}
        formulas |= {"wide": f"{self.wide}(@)", "narrow": "@"}
        if len(self.dtypes) > 1:
            formulas["narrow"] = "float32(@)"

        def filled(code):
            for name, formula in formulas.items():
                code = _called(code, name, formula)
            return _WORD.sub(lambda x: names.get(x[0], x[0]), code)

        self._define(names["y"], filled(step.text or ""), filled(step.numpy))
        self.unread.append(names["y"])

    def _fits(self, name, letter, extents):
        (indices, kind), shape = OPERANDS[letter], np.shape(self.values[name])
        if self.kinds[name] not in (kind, "sparse" if kind == "real" else kind) or "key" in kind:
            return False
        extents = extents.copy()
        return len(shape) == len(indices) and all(
            extents.setdefault(x, extent) == extent
            for x, extent in zip(indices, shape, strict=True)
        )

    def _operand(self, letter, extents):
        indices, kind = OPERANDS[letter]
        for x in indices + kind[-1] * ("key" in kind):
            usual = self.extents["ijk".index(x)]
            is_usual = self.random.random() < 0.8
            extents.setdefault(x, usual if is_usual else self.random.choice(self.extents))
        shape = tuple(extents[x] for x in indices)
        if math.prod(shape) > _MOST_CELLS:
            raise _UnfitError
        if "key" not in kind:
            return self._input(shape, kind)
        if not (extent := extents[kind[-1]]):
            raise _UnfitError
        low = -extent * (self.random.random() < 0.3)
        return self._add(Input(self.rng.integers(low, extent, shape)), kind)

    def _add(self, given, kind):
        name = self._fresh("X")
        self.inputs[name], self.kinds[name], self.values[name] = given, kind, widened(given.values)
        return name

    def _input(self, shape, kind):
        random, rng = self.random, self.rng
        if kind == "count":
            return self._add(Input(np.array(random.randrange(8))), kind)
        values = rng.uniform(-1.5, 1.5, shape)
        values = np.round(values * 2) / 2 if self.has_ties and kind != "weight" else values
        if kind in ("positive", "infinite"):
            values = abs(values) + 0.25
        elif random.random() < 0.25:
            values = np.where(rng.random(shape) < 0.25, 0, values)
        if kind == "holed":
            values = np.where(rng.random(shape) < 0.3, rng.choice([np.nan, np.inf], shape), values)
        values = np.asarray(values != 0 if kind == "mask" else values)
        values = values if kind == "mask" else values.astype(random.choice(self.dtypes))
        is_large = len(shape) > 1 and min(shape[:2]) >= 20
        dense_share = (0.2 if is_large else 0.55) if kind in ("real", "weight", "holed") else 0.08
        if not shape or kind == "dense":
            return self._add(Input(values), kind)
        is_dense = random.random() < dense_share
        if is_dense and kind in ("real", "weight", "holed", "sparse", "mask"):
            return self._add(Input(values, random.choice(("numpy", "numpy", "fortran"))), kind)
        stored = rng.random(shape) < (0.02 if is_large else random.choice((0.2, 0.5, 0.5, 0.8)))
        fill = random.choice((0, 0, 0, 0, 1, -0.5)) if kind == "real" else 0
        fill = values.dtype.type(np.inf if kind == "infinite" else fill)
        levels, order = random_format(random, len(shape))
        form = (*levels[:-1], "compressed" if levels[-1] == "dense" else levels[-1]), order
        if fill == 0 and random.random() < 0.5:
            form = random.choice(("csr", "csr", "csc", "coo")) if len(shape) == 2 else "coo"
        return self._add(Input(np.where(stored, values, fill), form, fill, stored), kind)

    def _loop(self):
        random = self.random
        if not self.unread:
            self._step(random.choice(("pointwise", "aggregates", "masks")))
        reals = [x for x in self.values if self.kinds[x] in ("real", "sparse")]
        starts = [self.unread.pop(), *random.sample(reals, random.random() < 0.4)]
        state = [self._fresh("state") for _ in starts]
        for name, start in zip(state, starts, strict=True):
            self._assign(name, f"{self.wide}(@)", start)
        passes = random.choice((0, 1, 2, 3, 4, 5, 7) if not self.counters else (1, 2, 4))
        if random.random() < 0.4:
            passes = self._add(Input(np.array(passes), "python"), "passes")
        kind, counter = random.choice(("for", "for", "while")), self._fresh("t")
        outer = self.text, self.code, self.unread, set(self.values)
        self.text, self.code, self.values[counter], self.kinds[counter] = [], [], np.array(0), ""
        self.counters.append(counter)
        self._pass(state)
        names, stop = ", ".join(state), None
        if random.random() < 0.35:
            stop, rank = self._fresh("stop"), np.ndim(self.values[state[0]])
            total = f"{_access('sum', rank)}({_access(state[0], rank)})" if rank else state[0]
            test = f"({counter} >= {random.randrange(5)}) & (@ > {random.choice((-1e9, 0.0123))})"
            self._write(
                f"if {test.replace('@', total)}: break",
                f"{stop} = {test.replace('@', f'np.sum({state[0]})')}; kept = {names},",
            )
            self._pass(state)
            self._write(None, f"{names}, = map(where, [{stop}] * 2, kept, ({names},))")
        self.counters.pop()
        text, code = (textwrap.indent("\n".join(x), "    ") for x in (self.text, self.code))
        self.text, self.code, self.unread, before = outer
        self.values = {k: x for k, x in self.values.items() if k in before or k in self.inputs}
        self.unread += state[: random.choice((1, 2))]
        if kind == "for":
            text = f"for {counter} in range({passes}):\n{text}"
        else:
            text = f"{counter} = 0\nwhile {counter} < {passes}:\n{text}"
            text += f"\n    {counter} = {counter} + 1"
        body = self._fresh("body")
        if kind == "for" and not stop:
            code = f"def {body}({counter}, old):\n    {names}, = old\n{code}\n    return {names},\n"
            code += f"{names}, = fori_loop(0, {passes}, {body}, ({names},))"
        else:
            code = f"def {body}(old):\n    {counter}, _, {names} = old\n{code}\n"
            code += f"    return {counter} + 1, {stop or 'np.False_'}, {names}\n"
            code += f"_, _, {names} = while_loop(lambda old: (old[0] < {passes}) & ~old[1], "
            code += f"{body}, (0, np.False_, {names}))"
        self._write(text, code)

    def _pass(self, state):
        """Statements that give new values to the state."""
        random = self.random
        for name in state:
            self.unread = [random.choice(state)]
            for _ in range(random.choice((0, 1, 1, 1))):
                self._step(random.choices([*FAMILIES], (4, 4, 3, 4, 2, 0.3))[0])
            if len(self.counters) == 1 and random.random() < 0.12:
                self._loop()
            new, shape = self.unread[-1], np.shape(self.values[name])
            own = np.shape(self.values[new])
            if own not in (shape, shape[-1:], ()):
                text = f"{_access('sum', len(own))}({_access(new, len(own))})"
                mean, size = self._fresh("y"), max(math.prod(own), 1)
                self._define(mean, f"{mean} = {text} / {size}", f"{mean} = {new}.sum() / {size}")
                new = mean
            formulas = ("0.5 * @ + sin(#)", "@ * cos(#)", "sin(@ + #)", "maximum(0.9 * @, sin(#))")
            formula = random.choice(formulas + ("tanh(#)", "#") * (own == shape) * 2)
            self._assign(name, f"{self.wide}({formula})", name, new)

    def _assign(self, name, formula, *operands):
        rank = np.ndim(self.values[operands[0]])
        text, code = f"{_access(name, rank)} = {formula}", f"{name} = {formula}"
        for mark, x in zip("@#", operands, strict=False):
            own = np.ndim(self.values[x])
            text = text.replace(mark, _access(x, own, "ijk"[rank - own : rank]))
            code = code.replace(mark, x)
        self._define(name, text, code)


def random_direction(rng, given, whole=False):
    """A tangent of an input. That of a sparse one is zero at unstored entries, unless `whole`."""
    values = np.asarray(rng.uniform(-1, 1, given.values.shape), given.values.dtype)
    if given.stored is None or whole:
        return Input(values)
    return replace(given, values=np.where(given.stored, values, 0), fill=values.dtype.type(0))
