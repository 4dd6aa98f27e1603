"""Runs a program's text as NumPy-style code under `jit`, with `while_loop` and its like."""

import ast
from functools import reduce

import numpy as np

import galley_mlir as gm
from tests.reference.evaluator import SYMBOLS

_INDICES = "qijl"
"""Every expression has a dimension for each of these, of extent 1 if it does not vary along it."""
_FUNCTIONS = {"min": np.minimum, "max": np.maximum, "abs": np.abs, "where": np.where}


def can_translate(text):
    """Whether the text has only what the loops of NumPy-style code can say."""
    return "break" not in text and "top[" not in text


def run_as_numpy(text, tensors, outputs, **options):
    """What `gm.run` gives for a program whose indices all have the same extent."""
    extent = next(x.shape[0] for x in tensors.values() if getattr(x, "shape", ()))

    def program(names):
        names = _Translator(extent).block(ast.parse(text).body, dict(names))
        return {name: gm.lazy(names[name]) for name in outputs}

    formats = options.pop("format", {})
    options["format"] = {outputs.index(name): x for name, x in formats.items()}
    return gm.jit(program, **options)(tensors)


class _Translator:
    def __init__(self, extent):
        self.extent = extent

    def block(self, statements, names):
        for statement in statements:
            match statement:
                case ast.Assign([ast.Name(name)], value):
                    value = self._value(value, names)
                    names[name] = value.reshape(()) if np.ndim(value) else value
                case ast.Assign([ast.Subscript(ast.Name(name), inside)], value):
                    kept = [_INDICES.index(x.id) for x in _items(inside)]
                    others = [d for d in range(len(_INDICES)) if d not in kept]
                    value = np.transpose(self._value(value, names), kept + others)
                    value = np.squeeze(value, tuple(range(len(kept), len(_INDICES))))
                    names[name] = np.broadcast_to(value, (self.extent,) * len(kept))
                case _:
                    names |= self._loop(statement, names)
        return names

    def _loop(self, loop, names):
        targets = (x.targets[0] for x in ast.walk(loop) if isinstance(x, ast.Assign))
        assigned = dict.fromkeys(getattr(x, "value", x).id for x in targets)
        fresh = [name for name in assigned if name not in names]
        names = names | {x: self._like(loop, names)[x] for x in fresh}
        state = {name: names[name] for name in assigned}

        def step(state, **counter):
            after = self.block(loop.body, names | state | counter)
            return {name: after[name] for name in assigned}

        if isinstance(loop, ast.For):
            *first, stop, stride = _bounds([self._value(x, names) for x in loop.iter.args])
            counts = range(*first, stop, stride)

            def counted(k, state):
                return step(state, **{loop.target.id: counts.start + k * stride})

            return gm.fori_loop(0, len(counts), counted, state)
        calls = [x for x in ast.walk(loop.test) if getattr(x, "func", None)]
        watched = [arg.id for call in calls if call.func.id == "changed" for arg in call.args]
        if calls == [loop.test] and set(watched) == set(assigned):
            return gm.fixpoint(step, state)

        def noting_changes(state):
            after = step(state)
            changes = (_differs(state[x], after[x]).any() for x in watched)
            return after | {"changed": reduce(np.logical_or, changes, False)}

        def holds(state):
            return self._value(loop.test, names | state)

        return gm.while_loop(holds, noting_changes, state | {"changed": True})

    def _like(self, loop, names):
        """Values of the right types for the names that the body is the first to assign."""
        counter = {loop.target.id: 0} if isinstance(loop, ast.For) else {}
        after = self.block(loop.body, names | counter)
        return {name: np.zeros_like(gm.lazy(x)) for name, x in after.items()}

    def _value(self, node, names):
        def values(nodes):
            return [self._value(x, names) for x in nodes]

        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name in _INDICES:
                return _along(gm.lazy(np.arange(self.extent)), [name])
            case ast.Name(name):
                return np.inf if name == "inf" else names[name]
            case ast.Subscript(ast.Name(name), inside):
                items = _items(inside)
                if all(getattr(x, "id", "?") in _INDICES for x in items):
                    return _along(names[name], [x.id for x in items])
                return names[name][tuple(map(gm.lazy, values(items)))]
            case ast.UnaryOp(op, operand):
                return SYMBOLS[type(op)][1](self._value(operand, names))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return SYMBOLS[type(op)][1](*values([left, right]))
            case ast.Call(ast.Subscript(ast.Name("cumsum"), index), [body]):
                return np.cumsum(self._value(body, names), _INDICES.index(index.id))
            case ast.Call(ast.Subscript(ast.Name(name), inside), [body]):
                axes = tuple(_INDICES.index(x.id) for x in _items(inside))
                return getattr(np, name)(self._value(body, names), axes, keepdims=True)
            case ast.Call(ast.Name("changed")):
                return names["changed"]
            case ast.Call(ast.Name("min" | "max" as name), args):
                return reduce(_FUNCTIONS[name], values(args))
            case ast.Call(ast.Name(name), args) if name in _FUNCTIONS:
                return _FUNCTIONS[name](*values(args))
            case ast.Call(ast.Name(dtype), [operand]):
                return gm.lazy(self._value(operand, names)).astype(dtype)
        raise NotImplementedError(ast.dump(node))


def _bounds(given):
    return [0, *given, 1] if len(given) == 1 else [*given, 1][:3]


def _differs(old, new):
    return (old != new) & ((old == old) | (new == new))


def _along(array, indices):
    order = sorted(range(len(indices)), key=lambda d: _INDICES.index(indices[d]))
    return np.transpose(array, order)[
        tuple(slice(None) if x in indices else None for x in _INDICES)
    ]


def _items(inside):
    return inside.elts if isinstance(inside, ast.Tuple) else [inside]
