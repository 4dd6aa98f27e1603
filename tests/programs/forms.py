"""Draws the forms that a tree of random operators would seldom or never hit on.

Each function takes the generator, the indices in scope and a depth, and gives a `Text`.
"""

from typing import NamedTuple

from tests.programs.inputs import random_keys, random_labels, random_operand

_MATCHED = (
    *("{e} * {x}",) * 5,
    *("where({e}, {x}, 0)", "where({e}, {x}, inf)", "where({e}, {x}, -inf)") * 2,
    *("{e}", "{e}", "where({e}, {x}, 1)", "where({e}, {x}, nan)", "where({e}, {x}, {y})"),
    *("where(~{e}, 0, {x})", "{e} * {x} * {y}", "{e} * {x} + {y}", "{e} & ({x} > 0)"),
    *("{e} | ({x} > 0)", "({x} - {y}) * {e}", "exp({e} * {x})"),
)
_BACKGROUNDS = (
    *("{A} / {u}", "{A} - {u}", "{A} + {v}", "{A} - {u} * {v}", "{A} * {v} + {u}"),
    *("exp({A} - {u})", "abs({A} - {v})", "({A} - {v}) ** 2", "sigmoid({A} + {u}) * {v}"),
    *("{A} / ({u} + {v} - {A})", "{A} / ({u} + {v})", "{A} / sqrt({u} * {v})"),
    *("max({A} - {u}, 0)", "max({A} - abs({v}), 0)", "min({A}, {v})", "max({A}, {u}) * {w}"),
    *("min(max(({A} - {v}) / {w}, -1), 1) * {v}", "{u} + {v} - 2 * {A}", "{A} > {u}", "{A} == {v}"),
    *("where({A} != 0, {A}, -inf) - {u}", "where({A} != 0, exp({A} - {u}) / {u}, 0)"),
    *("where({A} != 0, -inf, {u} * {v})", "where({A} > 0, {u}, {v})", "log({A} + {v}) * {w}"),
    *("where({i} == {j}, inf, {u} + {v} - 2 * {A})", "abs({A} - {v}) * ({i} != {j})"),
    *("abs({A} - {u}) + abs({B} - {v})", "({A} - {u}) * ({B} - {v})", "tanh({A} + {u} + {v})"),
    *("where(isnan({A} / {u}), 0, {A} / {u})", "{A} / {u} * {B}", "{A} / {u} / {v}"),
    *("({A} / {u}) * {v}", "({A} / {v}) * {w}", "({A} + 1) / {v}", "log({A} + {v})", "{A} / {v}"),
    *(
        "sqrt({u} + {v} - 2 * {A})",
        "exp({A} - {v}) * {u}",
        "({A} + {v}) / {u}",
        "{u} / ({A} + {v})",
    ),
    *("floor({A} + {u} * {v})", "max({u} + {v}, 1) - {A}", "{A} + {u} * {v} * {w}"),
)
_ANY_AGGREGATE = ("sum",) * 4 + ("min", "max") * 2 + ("argmin", "argmax", "any", "all", "prod")


class Text(NamedTuple):
    text: str
    accessed: frozenset = frozenset()
    """The free indices that an access, or the option `extents`, gives an extent."""


def gather(generator, scope, depth):
    """An access in which some subscripts are keys."""
    random = generator.random
    rank = random.choice((1, 1, 2, 2, 2, 3))
    items, shape, keyed = [], [], random.randrange(rank)
    extents = [n for n in generator.extents.values() if n] or [1]
    for dimension in range(rank):
        roll = random.random()
        if dimension != keyed and scope and roll < 0.65:
            index = random.choice(scope)
            items.append(Text(index, frozenset({index})))
            shape.append(generator.extents[index])
            continue
        shape.append(random.choice(extents if rank < 3 else [min(n, 9) for n in extents]))
        if dimension != keyed and roll < 0.75:
            items.append(Text(str(random.randrange(-shape[-1], shape[-1]))))
        else:
            items.append(_key(generator, scope, depth, shape[-1]))
    view = ""
    if random.random() < 0.08:
        view, shape[0] = random.choice([("[::-1]", shape[0]), ("[1:]", shape[0] + 1)])
    subscripts = ",".join(item.text for item in items)
    return _joined(f"{generator.tensor(tuple(shape))}{view}[{subscripts}]", items)


def _key(generator, scope, depth, extent):
    """Integers that are mostly within the extent."""
    random = generator.random
    indices = random.sample(scope, min(random.choice((0, 1, 1, 1, 1, 1, 1, 2)), len(scope)))
    roll = random.random()
    if roll < 0.1 and depth:
        inner = generator.expression(indices, depth - 1)
        read = _keys_along(generator, indices, extent)
        return _joined(f"(int64({inner.text}) + {read.text}) % {extent}", [inner, read])
    if roll < 0.2 and depth:
        between = random.choice((extent, 3))
        inner = _key(generator, scope, depth - 1, between)
        return _joined(f"{_keys(generator, (between,), extent)}[{inner.text}]", [inner])
    others = [i for i, n in generator.extents.items() if n == extent and i not in indices]
    if roll < 0.26 and others:
        read = generator.access([*indices, others[0]])
        return Text(f"argmax[{others[0]}]({read.text})", frozenset(indices))
    return _keys_along(generator, indices, extent)


def _keys_along(generator, indices, extent):
    if not indices and generator.random.random() < 0.5:
        return Text(f"{_keys(generator, (2,), extent)}[{generator.random.randint(-2, 1)}]")
    name = _keys(generator, generator.shape(indices), extent)
    return _read(name, indices) if indices else Text(f"{name} + 0")


def _keys(generator, shape, extent):
    stray = generator.may_refuse and generator.random.random() < 0.3
    return generator.shared(
        "p", (shape, extent), lambda: random_keys(generator.random, shape, extent, stray)
    )


def group(generator, scope, depth):
    """An expression under an equality of keys, mostly inside an aggregate."""
    random = generator.random
    summed = generator.new_indices(scope) if len(scope) < 2 or random.random() < 0.85 else []
    inner = list(dict.fromkeys([*summed, *scope]))
    match = _equality(generator, inner)
    if random.random() < 0.15:
        other = _equality(generator, random.sample(inner, len(inner)))
        match = _joined(f"({match.text} {random.choice('&&&*|')} {other.text})", [match, other])
    first = summed if summed and random.random() < 0.5 else inner
    parts = {"e": match, "x": _operand(generator, first, depth), "y": _operand(generator, inner, 1)}
    return _aggregated(generator, _filled(random.choice(_MATCHED), parts), summed)


def _equality(generator, scope):
    random = generator.random
    first, *rest = scope
    second = random.choice(rest or scope)
    extent = generator.extents[second]
    kind = generator.shared_choice("labels", ("small",) * 4 + ("wide", "wide", "real"))

    def labels(index):
        spare = [other for other in scope if other not in (first, second)]
        indices = [index, *spare[:1]] if random.random() < 0.12 else [index]
        shape = generator.shape(indices)
        name = generator.shared("c", shape, lambda: random_labels(random, shape, extent, kind))
        read = _read(name, indices)
        change = random.choice(("{}",) * 12 + ("{} + 1", "{} // 2", "{} % 3", "int64({})"))
        return read._replace(text=change.format(read.text))

    if random.random() < 0.55:
        generator.given[second] = extent
        sides = [labels(first), Text(random.choice((second,) * 9 + (f"{second} - 1",)), {second})]
    else:
        sides = [labels(first), labels(second)]
    random.shuffle(sides)
    symbol = random.choice(("==",) * 15 + ("!=",))
    return _joined(f"({sides[0].text} {symbol} {sides[1].text})", sides)


def sweep(generator, scope, depth):
    """A scan or a top-k."""
    random = generator.random
    if not scope:
        summed = generator.new_indices(scope)
        return _aggregated(generator, sweep(generator, summed, depth), summed)
    index, roll = random.choice(scope), random.random()
    if roll < 0.3:
        body = generator.access(random.sample(scope, min(len(scope), 3)))
    elif roll < 0.55 and (unused := [i for i in generator.extents if i not in scope]):
        over = [random.choice(unused)]
        halves = [index, *over], [*(i for i in scope if i != index), *over]
        left, right = (generator.access(random.sample(x, len(x))) for x in halves)
        name, symbol = random.choice((("sum", "*"),) * 5 + (("min", "+"), ("max", "*")))
        accessed = (left.accessed | right.accessed).difference(over)
        body = Text(f"{name}[{over[0]}]({left.text} {symbol} {right.text})", accessed)
        if random.random() < 0.4:
            body = generator.pointwise(scope, 1, [body])
    else:
        body = generator.expression(scope, depth - 1)
    if index not in body.accessed and random.random() < 0.3:
        generator.given[index] = generator.extents[index]
        body = body._replace(accessed=body.accessed | {index})
    body = generator.covering(body, [index])
    if random.random() < 0.35:
        name = random.choice(("cumsum", "cumsum", "cumprod"))
        return body._replace(text=f"{name}[{index}]({body.text})")
    return _kept(generator, body, index)


def _kept(generator, body, index):
    random, extent = generator.random, generator.extents[index]
    k = random.choice((0, 1, 1, 1, 2, 2, 2, 3, 3, 10, extent // 2, max(extent - 1, 0), extent))
    count = str(k)
    if random.random() < 0.3:
        name = generator.scalar(-1 if generator.may_refuse and random.random() < 0.2 else k)
        count = random.choice((name, name, name, f"{name} + 1", f"max({name} // 2, 1)"))
    name = random.choice(("top", "top", "bottom"))
    return body._replace(text=f"{name}[{index}]({body.text}, {count})")


def background(generator, scope, depth):
    """A sparse operand that meets vectors, mostly inside an aggregate or a top-k."""
    random = generator.random
    summed = generator.new_indices(scope) if len(scope) < 2 or random.random() < 0.7 else []
    inner = list(dict.fromkeys([*summed, *scope]))
    if len(inner) < 2:
        summed = [*summed, random.choice([i for i in generator.extents if i not in inner])]
        inner = summed[-1:] + inner
    j, i = inner[0], random.choice(inner[1:])
    i, j = (j, i) if random.random() < 0.25 else (i, j)
    spare = [index for index in generator.extents if index not in inner]
    extra = [index for index in inner if index not in (i, j)][:1]

    def operand(kind, indices):
        shape, dtype = generator.shape(indices), random.choice(generator.dtypes)
        name = generator.shared(
            kind, shape, lambda: random_operand(random, shape, dtype, generator.awkward, kind)
        )
        return _read(name, indices)

    def matrix():
        if spare and random.random() < 0.15:
            pair = operand("S", [i, spare[0]]), operand("S", [j, spare[0]])
            return Text(f"sum[{spare[0]}]({pair[0].text} * {pair[1].text})", frozenset({i, j}))
        return operand("S", random.sample([i, j], 2) + extra * (random.random() < 0.2))

    def vector(index, across):
        if random.random() < 0.25:
            name = random.choice(("sum", "sum", "max"))
            return Text(f"{name}[{across}]({sparse.text})", sparse.accessed - {across})
        return operand("d", [index] + extra * (random.random() < 0.4))

    sparse = matrix()
    parts = {"A": sparse, "B": matrix(), "u": vector(i, j), "v": vector(j, i), "w": vector(j, i)}
    body = _filled(random.choice(_BACKGROUNDS), parts | {"i": Text(i), "j": Text(j)})
    if random.random() < 0.3:
        body = generator.pointwise(inner, 1, [sparse, parts[random.choice("uv")]])
    while random.random() < 0.25:
        body = generator.pointwise(inner, 1, [body, parts[random.choice("ABuvw")]][: depth + 1])
    if random.random() < (0.1 if summed else 0.5):
        body = _kept(generator, body, random.choice((j, j, i)))
    return _aggregated(generator, body, summed)


FORMS = {form.__name__: form for form in (gather, group, sweep, background)}


def _operand(generator, scope, depth):
    random = generator.random
    if random.random() < 0.3:
        return generator.expression(scope, depth - 1)
    return generator.access(random.sample(scope, random.randint(1, min(len(scope), 2))))


def _aggregated(generator, body, indices):
    if not indices:
        return body
    body, known = generator.covering(body, indices), generator.language.aggregates
    name = generator.random.choice([name for name in _ANY_AGGREGATE if name in known])
    return Text(f"{name}[{','.join(indices)}]({body.text})", body.accessed.difference(indices))


def _filled(template, parts):
    used = [part for name, part in parts.items() if f"{{{name}}}" in template]
    return _joined(f"({template.format(**{name: x.text for name, x in parts.items()})})", used)


def _read(name, indices):
    return Text(f"{name}[{','.join(indices)}]", frozenset(indices))


def _joined(text, parts):
    return Text(text, frozenset().union(*(part.accessed for part in parts)))
