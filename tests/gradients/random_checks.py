"""Checks derivatives against differences of the dense meaning, and each mode against the other."""

import re
from contextlib import ExitStack, contextmanager
from itertools import product
from random import Random
from unittest.mock import patch

import numpy as np

import galley_mlir as gm
from galley_mlir.gradients import loops, narrow, scatter
from tests.gradients.random_programs import random_direction, random_program, widened
from tests.programs.case import Input
from tests.programs.strain import hurried, strained


def check(seed, family, medium=False, second=False, **options):
    """Check one program, and say whether it was smooth enough for differences."""
    random = Random(f"how {family} {seed}")
    way = random.choice(("text", "text", "grad", "grad", *("vjp", "jit vjp") * (not second)))
    most = (1 if second else 2) if family == "loops" else 2 if second else 4
    program = random_program(seed, family, way == "text", medium, most)
    changes = [x for x in (strained, hurried, _shortened) if random.random() < 0.4]
    changes = [x for x in changes if x is _shortened or not (options or medium)]
    try:
        with ExitStack() as stack:
            for change in changes:
                options |= stack.enter_context(change(seed))
            checker = Checker(program, seed, options)
            return checker.second(way) if second else checker.first(way)
    except Exception as error:
        how = f"check({seed}, {family!r}, {medium}, {second}) by {way}, with {options}"
        raise AssertionError(f"{how}, {[x.__name__ for x in changes]}\n{program}") from error


@contextmanager
def _shortened(_):
    """Makes short loops overflow their history, and small tensors count as large."""
    with (
        patch.object(loops, "_MOST_STATES", 3),
        patch.object(narrow, "LEAST_THINNED", 0),
        patch.object(scatter, "VAST_EXTENT", 2),
    ):
        yield {}


def _dot(first, second):
    """The inner product of two lists of arrays, and the size of its terms."""
    terms = [np.asarray(x, float) * y for x, y in zip(first, second, strict=True)]
    return sum(x.sum() for x in terms), sum(abs(x).sum() for x in terms)


def _assert_close(what, got, expected, tolerance):
    assert abs(got - expected) <= tolerance, f"{what}: {got} against {expected}"


class Checker:
    def __init__(self, program, seed, options):
        self.program, self.options, self.rng = program, options, np.random.default_rng(seed)
        self.arguments = {name: x.argument() for name, x in program.inputs.items()}
        self.values = {name: widened(x.values) for name, x in program.inputs.items()}
        self.variables = [program.inputs[name] for name in program.variables]
        self.primals = tuple(self.arguments[name] for name in program.variables)
        self.numbers = tuple(range(len(self.primals)))
        self.outputs, self.weights = ("loss",), [Input(np.array(1.0))]
        self.stopped = []
        program.dense(self.values, lambda x: self.stopped.append(x) or x)
        self.rounding = 1e-3 if program.is_single else 1e-8

    def function(self, *primals):
        given = dict(zip(self.program.variables, primals, strict=True))
        found = self.program.lazy(self.arguments | given)
        return tuple(found[name] for name in self.outputs)

    def loss(self, *primals):
        return self.function(*primals)[0]

    def _moved(self, *moves):
        """What NumPy gives each name, after steps of some lengths in some directions."""
        values = self.values.copy()
        for length, direction in moves:
            for name, x in zip(self.program.variables, direction, strict=True):
                values[name] = values[name] + length * widened(x)
        stopped = iter(self.stopped)
        return self.program.dense(values, lambda x: next(stopped, x))

    def _has_kink(self, direction, step):
        """Whether any step has one. Later ones may hide it, and still not undo a tie's shares."""
        runs = [self._moved((length, direction)) for length in (-step, 0, step)]
        names = [x for x in runs[0] if re.fullmatch(r"[a-dy]\d+", x)]
        with np.errstate(invalid="ignore"):
            bends = [np.diff([run[x] for run in runs], 2, axis=0) for x in names]
        return any((abs(x) > 1e-2 * step).any() for x in bends)

    def meaning(self, *moves):
        """The weighted outputs, and the size of their terms."""
        found = self._moved(*moves)
        return _dot([found[name] for name in self.outputs], [x.values for x in self.weights])

    def direction(self):
        return [random_direction(self.rng, x) for x in self.variables]

    def first(self, way):
        if "vjp" in way:
            self.outputs, found = self.program.results, self.program.dense(self.values)
            self.weights = [self._cotangent(np.shape(found[x])) for x in self.outputs]
        gradients = self._checked(self._reverse(way))
        direction = self.direction()
        whole = [random_direction(self.rng, x, whole=True) for x in self.variables]
        direction = whole if self.rng.random() < 0.3 else direction
        tangents = tuple(x.argument() for x in direction)
        results, pushed = gm.jvp(self.function, self.primals, tangents, **self.options)
        weights = [x.values for x in self.weights]
        value, size = self.meaning()
        is_smooth = self._against_differences(gradients, value, size)
        if is_smooth:
            _assert_close("value", _dot(results, weights)[0], value, self.rounding * (1 + size))
        forward, size = _dot(pushed, weights)
        reverse, other_size = _dot(gradients, [x.values for x in direction])
        tolerance = self.rounding * (1 + size + other_size)
        _assert_close("reverse against forward", reverse, forward, tolerance)
        return is_smooth

    def _cotangent(self, shape):
        values = np.asarray(self.rng.uniform(-1, 1, shape))
        if not shape or self.rng.random() < 0.6:
            return Input(values)
        stored = self.rng.random(shape) < (0.5 if values.size < 1000 else 0.02)
        return Input(values * stored, "coo", 0, stored)

    def _reverse(self, way):
        options, seeds = self.options, tuple(x.argument() for x in self.weights)
        if way == "text":
            return self._in_text(self._gradients_in_text("loss", "g"), "g", {})
        if way == "grad":
            return gm.grad(self.loss, self.numbers, **options)(*self.primals)
        if way == "vjp":
            return gm.vjp(self.function, *self.primals, **options)[1](seeds)
        pulled = gm.jit(lambda xs, seeds: gm.vjp(self.function, *xs)[1](seeds), **options)
        return pulled(self.primals, seeds)

    def _subscripts(self):
        ranks = (x.values.ndim for x in self.variables)
        subscripts = (f"[{','.join('ijk'[:rank])}]" if rank else "" for rank in ranks)
        return zip(self.program.variables, subscripts, strict=True)

    def _gradients_in_text(self, loss, stem):
        return [f"{stem}{x}{at} = grad({loss}, {x}){at}" for x, at in self._subscripts()]

    def _in_text(self, lines, stem, more):
        outputs = [stem + name for name in self.program.variables]
        text = "\n".join((self.program.text, *lines))
        found = gm.run(text, self.arguments | more, outputs=outputs, **self.options)
        return [found[name] for name in outputs]

    def _checked(self, gradients):
        """As arrays, which are like their variables and are zero where those store nothing."""
        arrays = [x.to_numpy() for x in gradients]
        for name, x, found in zip(self.program.variables, self.variables, arrays, strict=True):
            assert (found.shape, found.dtype) == (x.values.shape, x.values.dtype), name
            assert x.stored is None or not found[~x.stored].any(), f"unstored entries of {name}"
        return arrays

    def _against_differences(self, gradients, value, size):
        step, smooth = 1e-6, []
        for k, name in enumerate(self.program.variables):
            direction = [x.values * (n == k) for n, x in enumerate(self.direction())]
            slopes = [
                (self.meaning((length, direction))[0] - value) / length
                for length in (step, -step, 4 * step)
            ]
            central, doubt = (slopes[0] + slopes[1]) / 2, np.ptp(slopes)
            smooth.append(doubt < 1e-4 * (1 + abs(central)))
            got, terms = _dot(gradients, direction)
            tolerance = 10 * doubt + 1e-8 * size + max(self.rounding, 1e-6) * (1 + terms)
            if abs(got - central) > tolerance and self._has_kink(direction, step):
                smooth[-1] = False
            if smooth[-1]:
                _assert_close(f"the gradient by {name}", got, central, tolerance)
        return all(smooth)

    def second(self, way):
        """The Hessian times a direction, by forward over reverse and by reverse over reverse."""
        direction, other = self.direction(), [x.values for x in self.direction()]
        tangents = tuple(x.argument() for x in direction)
        gradient = gm.grad(self.loss, self.numbers)
        pushed = self._checked(gm.jvp(gradient, self.primals, tangents, **self.options)[1])
        if way == "text":
            terms = (f"{at and 'sum' + at}(g{x}{at} * d{x}{at})" for x, at in self._subscripts())
            lines = [*self._gradients_in_text("loss", "g"), f"slope = {' + '.join(terms)}"]
            more = {f"d{x}": y for x, y in zip(self.program.variables, tangents, strict=True)}
            pulled = self._in_text([*lines, *self._gradients_in_text("slope", "h")], "h", more)
        else:

            def slope(*primals):
                if self.rng.random() < 0.3:
                    return gm.jvp(self.loss, primals, tangents)[1]
                pairs = zip(gradient(*primals), tangents, strict=True)
                return sum((x * gm.lazy(y)).sum() for x, y in pairs)

            pulled = gm.grad(slope, self.numbers, **self.options)(*self.primals)
        forward, terms = _dot(pushed, other)
        reverse, _ = _dot(self._checked(pulled), other)
        tolerance = 10 * self.rounding * (1 + terms)
        _assert_close("reverse against forward, over reverse", reverse, forward, tolerance)
        first, (value, size), step = [x.values for x in direction], self.meaning(), 1e-4
        curvatures = [
            (
                self.meaning((a, first), (b, other))[0]
                - self.meaning((a, first))[0]
                - self.meaning((b, other))[0]
                + value
            )
            / (a * b)
            for a, b in product((step, -step), repeat=2)
        ]
        central, doubt = np.mean(curvatures), np.ptp(curvatures)
        bend = self.meaning((step, first))[0] + self.meaning((-step, first))[0] - 2 * value
        if not (doubt < 1e-2 * (1 + abs(central)) and abs(bend) < 1e3 * step**2):
            return False
        tolerance += doubt + 1e-6 * (1 + size + terms)
        _assert_close("the second derivative", forward, central, tolerance)
        return True
