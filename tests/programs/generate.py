"""Draws programs. Each operator is tried on the reference, so few programs end in a refusal."""

import ast
import itertools
from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st

from tests.programs.case import Case, Input
from tests.programs.forms import FORMS, Text
from tests.programs.inputs import DTYPES, random_format, random_input
from tests.reference import Evaluator, RefusedError, UndecidedError
from tests.reference.evaluator import USER_OPERATORS, is_aggregate

COMMON = ("{} * {}",) * 8 + ("{} + {}",) * 4 + ("{} - {}", "min({}, {})", "max({}, {})")
SYMBOLS = (
    *(f"{{}} {symbol} {{}}" for symbol in "+ - * / // % ** & | ^ << >> < <= > >= == !=".split()),
    *("-{}", "~{}", "{} ** 2", "{} ** 2", "{} ** 3", "{} * {} * {}", "{} + {} + {}"),
    *("where({}, {}, {})", "where({}, {}, 0)", "min({}, {}, {})", "max({}, {})"),
    *(
        f"{name}({{}})"
        for name in "abs sqrt exp log log1p tanh sin cos sigmoid relu conj real imag".split()
    ),
)
FUNCTIONS = (
    *(
        f"{name}({{}})"
        for name in (
            "square cbrt exp2 expm1 log2 log10 sinh cosh tan arcsin arccos arctan arcsinh arccosh "
            "arctanh floor ceil trunc rint sign reciprocal signbit isinf isfinite isnan"
        ).split()
    ),
    *(
        f"{name}({{}}, {{}})"
        for name in "logaddexp hypot arctan2 copysign nextafter fmod fmax fmin".split()
    ),
)
AGGREGATES = ("sum",) * 8 + ("min", "max") * 2 + ("prod", "any", "all", "argmin", "argmax")
USER_FUNCTIONS = tuple(f"{name}({{}}, {{}})" for name in USER_OPERATORS)
_CONSTANTS = "0 1 1 2 2 3 (-1) (-2) 0.5 2.0 (-1.5) 0.0 0.1 300 inf (-inf) nan True False 1j".split()
_INDICES = "ijkl"
_LARGE = ((70, 70, 3, 2), (33, 33, 33, 2), (150, 41, 8, 1), (17, 17, 17, 17), (1100, 9, 5, 2))


@dataclass(frozen=True)
class Language:
    """The part of the language to draw from, for a backend that runs less than all of it."""

    dtypes: tuple = tuple(DTYPES)
    operators: tuple = SYMBOLS + FUNCTIONS + USER_FUNCTIONS
    aggregates: tuple = (*AGGREGATES * 2, *USER_OPERATORS)
    extents: tuple = (0, 1, 1, 2, 2, 2, 3, 3, 3, 3, 3, 3, 4, 4, 4, 4, 5, 5, 5, 9, 19)
    large: float = 0.2
    """How often to take extents that are long enough for vectors, tables and slices."""
    forms: tuple = tuple(FORMS)
    with_forms: float = 0.4
    """How often a program draws from `forms`: gathers, groups, sweeps and backgrounds."""
    options: bool = True
    """Whether to draw searches, estimators, threads, passes and result formats."""
    strain: float = 0.0
    """How often to bend the costs, and maybe limit memory, to take the paths of large inputs."""
    dumps: float = 0.0
    """How often to ask a `Worker` to dump the kernels and check them."""


def cases(language=None):
    """A Hypothesis strategy. `check` shrinks a failure, with far fewer compilations."""
    return st.builds(random_case, st.randoms(use_true_random=True), st.just(language))


def random_case(random, language=None):
    """Most cases have an answer that is mostly decided; a few are ones that NumPy refuses."""
    language, forms = language or Language(), []
    nested, may_refuse = random.random() < 0.54, random.random() < 0.1
    if language.with_forms and random.random() < language.with_forms:
        forms = random.choices(language.forms, k=random.choice((1, 1, 2)))
    while True:
        try:
            generator = _Generator(random, language, may_refuse, forms)
            case = generator.case(nested)
            expected = case.expected()
        except (UndecidedError, RefusedError):
            continue
        if (forms and not generator.forms_drawn) or (
            nested and not has_nested_aggregates(case.text)
        ):
            continue
        if expected is None:
            if may_refuse:
                return case
        elif all(2 * value.open.sum() <= value.open.size for value in expected.values()):
            return case


def has_nested_aggregates(text):
    outer = filter(is_aggregate, ast.walk(ast.parse(text)))
    return any(is_aggregate(inner) for node in outer for inner in ast.walk(node.args[0]))


class _Generator:
    def __init__(self, random, language, may_refuse, forms):
        self.forms, self.forms_drawn = forms, 0
        self.random, self.language, self.may_refuse = random, language, may_refuse
        self.extents = {index: random.choice(language.extents) for index in _INDICES}
        if random.random() < 0.4:
            self.extents = dict.fromkeys(_INDICES, min(self.extents["i"], 6))
        elif random.random() < language.large * (2 if forms else 1):
            self.extents = dict(zip(_INDICES, random.sample(random.choice(_LARGE), 4), strict=True))
        usual = [name for name in ("float64", "int64") if name in language.dtypes]
        pool = usual if usual and random.random() < 0.3 else language.dtypes
        self.dtypes = random.choices(pool, k=random.choice((1, 1, 2, 3)))
        self.awkward = random.random() < 0.25
        self.plainness = random.choice((0.2, 0.5, 0.5, 0.8, 1))
        self.inputs = {}
        self.evaluator = Evaluator({})
        self.given = self.evaluator.given
        self._shared = {}

    def case(self, nested):
        random, lines, names = self.random, [], []
        count = random.choice((1, 1, 1, 2, 2, 3))
        for number in range(count):
            scope = random.sample(_INDICES, random.choice((0, 1, 1, 2, 2, 2, 3)))
            if self.forms and not self.forms_drawn and not (nested and number == count - 1):
                value = self._form(scope, 2)
            elif nested and number == count - 1:
                value = self._aggregate(scope, 3, nest=True)
            elif random.random() < 0.1:
                value = self._implicit_sum()
            else:
                value = self.expression(scope, random.choice((1, 2, 2, 3)))
            kept = [index for index in scope if index in value.accessed]
            if not self._is_closed(value, scope, kept):
                value, kept = self.covering(value, scope), scope
            name = random.choice(names) if names and random.random() < 0.15 else f"T{number}"
            lines.append(f"{name}[{','.join(kept)}] = {value.text}".replace("[]", ""))
            names.append(name)
            if number < count - 1:
                self.evaluator.run(lines[-1])
        outputs = tuple(dict.fromkeys(names if random.random() < 0.3 else names[-1:]))
        options = self._options(names[-1], len(kept)) | {"extents": self.given}
        return Case("", self.inputs, outputs, options).with_text("\n".join(lines))

    def _is_closed(self, value, scope, kept):
        names = {n.id for n in ast.walk(ast.parse(value.text)) if isinstance(n, ast.Name)}
        return not names & (set(scope) - set(kept))

    def _options(self, output, rank):
        random = self.random
        if not self.language.options:
            return {}
        options = {
            "search": random.choice(("exact", "greedy")),
            "estimator": random.choice(("chain", "uniform")),
            "threads": random.choice((1, 2, 3)),
            "passes": random.choice(("tuned", "tuned", "stock")),
            "distribute": random.random() < 0.85,
        }
        if random.random() < 0.25:
            options["format"] = {output: random_format(random, rank)}
        if self.language.strain and random.random() < self.language.strain:
            options |= {"strain": random.getrandbits(16), "threads": random.randint(1, 4)}
            if random.random() < 0.25:
                options["memory_limit"] = int(2 ** random.uniform(6, 13))
        if self.language.dumps and random.random() < self.language.dumps:
            options["dump_dir"] = "dump"
        return options

    def expression(self, scope, depth):
        if self.forms and self.random.random() < 0.5 / (1 + self.forms_drawn) ** 2:
            return self._form(scope, max(depth, 1))
        roll = self.random.random()
        if depth == 0 or roll < 0.1:
            return self._leaf(scope)
        if roll < 0.35:
            return self._aggregate(scope, depth)
        return self.pointwise(scope, depth, [])

    def _form(self, scope, depth):
        self.forms_drawn += 1
        return FORMS[self.random.choice(self.forms)](self, scope, depth)

    def pointwise(self, scope, depth, required):
        """An operator over operands that include the required ones."""
        random, operands = self.random, list(required)
        for attempt in itertools.count():
            template = self._template()
            if template.count("{}") < len(required):
                continue
            while len(operands) < template.count("{}"):
                operands.append(self.expression(scope, depth - 1))
            chosen = random.sample(operands[: template.count("{}")], template.count("{}"))
            text = f"({template.format(*(operand.text for operand in chosen))})"
            try:
                self.evaluator.expression(text, self.extents)
            except RefusedError:
                if attempt > 20:
                    raise
                if not self.may_refuse:
                    continue
            text = text[1:-1] if template[0].isalpha() else text
            return Text(text, frozenset().union(*(operand.accessed for operand in chosen)))

    def _template(self):
        random, operators = self.random, self.language.operators
        if random.random() < self.plainness:
            return random.choice(COMMON)
        if random.random() < 0.08:
            return random.choice(self.language.dtypes) + "({})"
        symbols = [template for template in operators if template in SYMBOLS]
        return random.choice(symbols if random.random() < 0.4 else operators)

    def new_indices(self, scope):
        """Indices for an aggregate, which mostly hide none of those in scope."""
        random = self.random
        unused = [index for index in _INDICES if index not in scope]
        pool = unused if unused and random.random() < 0.85 else _INDICES
        return random.sample(pool, min(random.choice((1, 1, 1, 2)), len(pool)))

    def _aggregate(self, scope, depth, nest=False):
        random, indices = self.random, self.new_indices(scope)
        inner = list(dict.fromkeys([*scope, *indices]))
        if nest:
            body = self._aggregate(inner, depth - 1)
            if random.random() < 0.85:
                body = self.pointwise(inner, depth - 1, [body])
        elif depth > 1 or random.random() < 0.8:
            body = self.pointwise(inner, max(depth - 1, 1), [])
        else:
            body = self.access(indices)
        body = self.covering(body, indices)
        name = random.choice(self.language.aggregates)
        text = body.text[1:-1] if body.text[0] == "(" else body.text
        return Text(f"{name}[{','.join(indices)}]({text})", body.accessed - set(indices))

    def covering(self, body, indices):
        """The body, joined to an access if that is needed to give each index an extent."""
        missing = [index for index in indices if index not in body.accessed]
        if not missing:
            return body
        access = self.access(self.random.sample(missing, len(missing)))
        text = f"({body.text} {self.random.choice('**+')} {access.text})"
        return Text(text, body.accessed | access.accessed)

    def _implicit_sum(self):
        random = self.random
        count = random.randint(1, 5)
        factors = [self.access(random.sample(_INDICES, random.randint(1, 3))) for _ in range(count)]
        accessed = frozenset().union(*(factor.accessed for factor in factors))
        return Text(" * ".join(factor.text for factor in factors), accessed)

    def _leaf(self, scope):
        random = self.random
        roll = random.random()
        if roll < 0.1:
            real = [x for x in _CONSTANTS if x != "1j" or "complex128" in self.language.dtypes]
            return Text(random.choice(real))
        if roll < 0.13 and scope:
            return Text(random.choice(scope))
        if roll < 0.21 and len(scope) > 1:
            return Text(self._comparison(scope))
        rank = min(random.choice((0, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 3, 3)), len(scope))
        return self.access(random.sample(scope, rank))

    def _comparison(self, scope):
        random = self.random
        i, j = random.sample(scope, 2)
        forms = (f"{i} ? {j}",) * 4 + (f"{i} ? {j} + 1", f"{i} - 1 ? {j}", f"{i} - {j} ? 1")
        forms += (f"abs({i} - {j}) ? 1", f"2 ? abs({j} - {i})", f"2 ? {i}", f"1 - {i} ? -{j}")
        symbol = random.choice("< <= > >= == == !=".split())
        text = f"({random.choice(forms).replace('?', symbol)})"
        if random.random() < 0.3:
            return f"({text} {random.choice('&|')} {self._comparison(scope)})"
        return text

    def access(self, indices):
        """Reads along exactly these indices: maybe a diagonal, a slice or at a fixed position."""
        random, items, view = self.random, list(indices), ""
        roll = random.random()
        if roll < 0.06 and items:
            items.insert(random.randint(0, len(items)), random.choice(items))
        shape = [self.extents[item] for item in items]
        if 0.06 <= roll < 0.12 and (extent := random.choice(list(self.extents.values()))):
            at = random.randint(0, len(items))
            items.insert(at, str(random.randrange(-extent, extent)))
            shape.insert(at, extent)
        if 0.12 <= roll < 0.17 and items:
            n = shape[0]
            cuts = [("[::-1]", n), ("[1:]", n + 1), ("[:-2]", n + 2), ("[1::2]", 2 * n)]
            view, shape[0] = random.choice(cuts)
        name = self.tensor(tuple(shape))
        return Text(f"{name}{view}[{','.join(items)}]".replace("[]", ""), frozenset(indices))

    def tensor(self, shape):
        random, tensors = self.random, self.evaluator.tensors
        fitting = [name for name, value in tensors.items() if value.data.shape == shape]
        defined = [name for name in fitting if name not in self.inputs]
        if defined and random.random() < 0.7:
            return random.choice(defined)
        if fitting and random.random() < 0.35:
            return random.choice(fitting)
        value = random_input(random, shape, random.choice(self.dtypes), self.awkward)
        return self._add("svABC"[min(len(shape), 4)], value)

    def shape(self, indices):
        return tuple(self.extents[index] for index in indices)

    def scalar(self, integer):
        dtype = self.random.choice(("int64", "int64", "int16"))
        weak = dtype == "int64" and self.random.random() < 0.8
        return self._add("s", Input(np.array(integer, dtype), "python" if weak else "numpy"))

    def shared(self, prefix, key, draw):
        """The name of an input from `draw`, or of one that was drawn for the same key."""
        if (prefix, key) not in self._shared or self.random.random() < 0.6:
            self._shared[prefix, key] = self._add(prefix, draw())
        return self._shared[prefix, key]

    def shared_choice(self, key, choices):
        """A choice that holds for the whole program."""
        return self._shared.setdefault(key, self.random.choice(choices))

    def _add(self, prefix, value):
        name = f"{prefix}{len(self.inputs)}"
        self.inputs[name] = value
        self.evaluator.tensors[name] = value.reference()
        return name
