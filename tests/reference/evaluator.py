"""Walks Python's syntax tree of a program, statement by statement, on dense arrays."""

import ast
import math
import operator
import re
import textwrap
import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce

import numpy as np

from tests.reference.aggregates import aggregate
from tests.reference.pointwise import cast, pointwise
from tests.reference.sweeps import KEEPS, SCANS, keep, scan
from tests.reference.values import (
    OutOfRangeError,
    RefusedError,
    UndecidedError,
    UnfinishedError,
    Value,
    exact,
    given,
)

SYMBOLS = {
    ast.Add: ("add", operator.add),
    ast.Sub: ("subtract", operator.sub),
    ast.Mult: ("multiply", operator.mul),
    ast.Div: ("divide", operator.truediv),
    ast.FloorDiv: ("floor_divide", operator.floordiv),
    ast.Mod: ("remainder", operator.mod),
    ast.Pow: ("power", operator.pow),
    ast.BitAnd: ("bitwise_and", operator.and_),
    ast.BitOr: ("bitwise_or", operator.or_),
    ast.BitXor: ("bitwise_xor", operator.xor),
    ast.LShift: ("left_shift", operator.lshift),
    ast.RShift: ("right_shift", operator.rshift),
    ast.Lt: ("less", operator.lt),
    ast.LtE: ("less_equal", operator.le),
    ast.Gt: ("greater", operator.gt),
    ast.GtE: ("greater_equal", operator.ge),
    ast.Eq: ("equal", operator.eq),
    ast.NotEq: ("not_equal", operator.ne),
    ast.USub: ("negative", operator.neg),
    ast.UAdd: ("positive", operator.pos),
    ast.Invert: ("invert", operator.invert),
}
_SHORT_NAMES = {"min": "minimum", "max": "maximum", "abs": "absolute", "conj": "conjugate"}
USER_OPERATORS = {
    "ref_peak": (np.maximum, {"idempotent": True}),
    "ref_either": (lambda a, b: a + b - a * b, {"identity": 0}),
}
"""Associative and commutative operators that the reference knows, for the library to be taught."""
_SHORT_NAMES["ref_peak"] = "maximum"
_LONGEST_LOOP = 100


def evaluate(text, inputs, extents=None, max_steps=None):
    """Every assigned name's `Value`. Inputs are arrays, Python scalars or `given` values."""
    evaluator = Evaluator(inputs, extents, max_steps)
    evaluator.run(text)
    return evaluator.results


class Evaluator:
    def __init__(self, inputs, extents=None, max_steps=None):
        self.max_steps = _LONGEST_LOOP if max_steps is None else max_steps
        self.counters = []
        self._before_pass = None
        self.given = dict(extents or {})
        self.tensors = {k: x if isinstance(x, Value) else given(x) for k, x in inputs.items()}
        self.results = {}

    def run(self, text):
        with _quietly():
            has_loops = re.search(r"\b(while|for)\b", text)
            lines = (
                textwrap.dedent(text) if has_loops else "\n".join(map(str.strip, text.splitlines()))
            )
            statements = ast.parse(lines).body
            for statement in statements:
                try:
                    self._breaks([statement])
                except OutOfRangeError:
                    if statement is statements[-1]:
                        raise
                    raise UndecidedError from None  # no output may need it, and then it is not run

    def expression(self, text, extents):
        """The value of an expression whose free indices have these extents."""
        with _quietly():
            return self._value(ast.parse(text, mode="eval").body, extents)

    def _breaks(self, statements):
        """Run the statements, and say whether one of them left the loop."""
        for statement in statements:
            match statement:
                case ast.Assign([target], value):
                    self._assign(target, value)
                case ast.If(test):
                    if self._scalar(test):
                        return True
                case ast.While():
                    self._repeat(statement, self._while(statement.test))
                case ast.For(ast.Name(counter), ast.Call(args=bounds)):
                    self.counters.append(counter)
                    self._repeat(statement, range(*map(self._scalar, bounds)), counter)
                    self.counters.pop()
        return False

    def _while(self, test):
        before = None
        while True:
            self._before_pass = before
            if not self._scalar(test):
                return
            before = self.tensors.copy()
            yield

    def _repeat(self, loop, passes, counter=None):
        for done, count in enumerate(passes):
            if done == self.max_steps:
                raise UnfinishedError(self.tensors)
            if counter:
                self.tensors[counter] = self.results[counter] = exact(np.int64(count))
            if self._breaks(loop.body):
                return
            # A name's format may change from pass to pass, so nothing says which zeros it stores.
            for name, x in self.results.items():
                self.tensors[name] = replace(x, unstored=np.zeros_like(x.unstored))

    def _scalar(self, node):
        value = self._value(node, {})
        if value.error > 0 or value.wrapped:
            raise UndecidedError
        return value.data.item()

    def _changed(self, names):
        if self._before_pass is None:
            return exact(np.True_)
        is_open = False
        for old, new in ((self._before_pass[x.id], self.tensors[x.id]) for x in names):
            known = (old.error == 0) & (new.error == 0) & ~old.wrapped & ~new.wrapped
            if not np.array_equal(old.data[known], new.data[known], equal_nan=True):
                return exact(np.True_)
            is_open |= not known.all()
        if is_open:
            raise UndecidedError
        return exact(np.False_)

    def _assign(self, target, node):
        is_scalar = isinstance(target, ast.Name)
        name = (target if is_scalar else target.value).id
        kept = [] if is_scalar else [item.id for item in _items(target)]
        extents = self._free_extents(node)
        unbound = [index for index in extents if index not in kept]
        extents = self._given(kept) | extents
        if unbound:
            value = self._aggregate("sum", unbound, node, extents)
        else:
            value = self._value(node, extents)
        value = value.along(kept, extents)
        value = replace(value, axes=tuple(range(len(kept))), steady=frozenset())
        self.tensors[name] = self.results[name] = replace(value, python=None) if kept else value

    def _given(self, indices):
        return {index: self.given[index] for index in indices if index in self.given}

    def _free_extents(self, node):
        """The extent that accesses give each index that is free in the node."""
        if isinstance(node, ast.Subscript):
            shape = self._view(node.value).data.shape
            pairs = zip(_items(node), shape, strict=True)
            found = (
                {item.id: extent} if self._is_index(item) else self._free_extents(item)
                for item, extent in pairs
            )
            return reduce(operator.or_, found, {})
        parts = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        found = reduce(operator.or_, map(self._free_extents, parts), {})
        if is_aggregate(node):
            for item in _items(node.func):
                found.pop(item.id, None)
        return found

    def _is_index(self, item):
        return isinstance(item, ast.Name) and item.id not in self.counters

    def _value(self, node, extents):
        def apply_symbol(op, *operands):
            return _symbol(*SYMBOLS[type(op)], [self._value(x, extents) for x in operands], extents)

        match node:
            case ast.Constant(value):
                return exact(value)
            case ast.Name(name) if name in extents:
                return exact(np.arange(extents[name]), (name,))
            case ast.Name("inf" | "nan" as name):
                return exact(float(name))
            case ast.Name(name):
                return self.tensors[name]
            case ast.Subscript():
                return self._access(node, extents)
            case ast.UnaryOp(op, operand):
                return apply_symbol(op, operand)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return apply_symbol(op, left, right)
            case ast.Call(ast.Subscript(ast.Name(name), index), args) if name in SCANS + KEEPS:
                body, *rest = (self._value(arg, extents) for arg in args)
                axes = [*(axis for axis in body.axes if axis != index.id), index.id]
                body = replace(body.along(axes, extents), python=None)
                return scan(name, body) if name in SCANS else keep(name, body, *rest)
            case ast.Call(ast.Subscript(ast.Name(name)) as head, [body]):
                return self._aggregate(name, [item.id for item in _items(head)], body, extents)
            case ast.Call(ast.Name("changed"), names):
                return self._changed(names)
            case ast.Call(ast.Name(name), args):
                return _call(name, [self._value(arg, extents) for arg in args], extents)
        raise NotImplementedError(ast.dump(node))

    def _view(self, node):
        if isinstance(node, ast.Name):
            return self.tensors[node.id]
        cuts = tuple(map(_cut, _items(node)))
        return self._view(node.value).each(lambda array: array[cuts], ())

    def _access(self, node, extents):
        source, items = self._view(node.value), _items(node)
        keys = [self._value(item, extents) for item in items]
        axes = list(dict.fromkeys(axis for key in keys for axis in key.axes))
        for key, extent, item in zip(keys, source.data.shape, items, strict=True):
            _check_key(key, extent, any(isinstance(x, ast.Name) for x in ast.walk(item)))
        at = tuple(key.along(axes, extents).data.astype(np.int64) for key in keys)
        value = source.each(lambda array: array[at], axes)
        formula = value.summed or value.fragile.any()
        plain = (item.id for item in items if isinstance(item, ast.Name))
        return replace(value, steady=frozenset(() if formula else plain))

    def _aggregate(self, name, indices, node, extents):
        extents = extents | self._given(indices) | self._free_extents(node)
        body = self._value(node, extents)
        kept = [axis for axis in body.axes if axis not in indices]
        shape = [*(extents[axis] for axis in kept), math.prod(extents[i] for i in indices)]
        body = body.along([*kept, *indices], extents)
        merged = body.each(lambda array: array.reshape(shape), [*kept, None])
        merged = replace(merged, python=None)
        if name != "ref_either":
            return aggregate(name.replace("ref_peak", "max"), merged, indices)
        total = exact(np.zeros(shape[:-1], body.data.dtype), tuple(kept))
        total = _either(total, total)
        for k in range(shape[-1]):
            total = _either(total, merged.each(lambda array, k=k: array[..., k], kept))
        return replace(total, error=np.where(total.wrapped, np.inf, total.error))


def is_aggregate(node):
    match node:
        case ast.Call(ast.Subscript(ast.Name(name))):
            return name not in SCANS + KEEPS
    return False


def _check_key(key, extent, is_computed):
    if key.data.dtype.kind not in "iu":
        raise RefusedError("a subscript is no integer")
    if (key.open | key.wrapped).any():
        raise UndecidedError
    if ((key.data < -extent) | (key.data >= extent)).any():
        raise (OutOfRangeError if is_computed else RefusedError)("a subscript is out of range")


def _either(a, b):
    dtype = np.result_type(*(x.data if x.python is None else x.python for x in (a, b)))
    a, b = (replace(cast(x, dtype), unstored=np.zeros_like(x.unstored)) for x in (a, b))
    result = pointwise("subtract", [pointwise("add", [a, b]), pointwise("multiply", [a, b])])
    return replace(result, error=np.where(np.isfinite(result.data), result.error, np.inf))


def _symbol(name, function, args, extents):
    """Among Python scalars the result is one too. Booleans are logical, as NumPy's are."""
    scalars = [arg.python for arg in args]
    if None in scalars:
        return _call(name, args, extents)
    kinds = set(map(type, scalars))
    if int in kinds and kinds <= {int, bool}:
        try:
            value = function(*scalars)
            if isinstance(value, int) and not -(2**63) <= value < 2**63:
                raise UndecidedError  # Python grows, NumPy wraps, and the language may refuse
            return exact(value)
        except (ZeroDivisionError, ValueError):
            args = [exact(float(x)) for x in scalars] if name == "power" else args
    result = _call(name, args, extents)
    return replace(result, python=result.data.item())


def _call(name, args, extents):
    name = _SHORT_NAMES.get(name, name)
    if name in np.sctypeDict:
        return cast(args[0], name)
    if len(args) > 2 and name != "where":
        return reduce(lambda left, right: _call(name, [left, right], extents), args)
    axes = list(dict.fromkeys(axis for arg in args for axis in arg.axes))
    args = [arg.along(axes, extents) for arg in args]
    return _either(*args) if name == "ref_either" else pointwise(name, args)


def _items(subscript):
    return subscript.slice.elts if isinstance(subscript.slice, ast.Tuple) else [subscript.slice]


def _cut(item):
    if isinstance(item, ast.Slice):
        return slice(
            *(part and ast.literal_eval(part) for part in (item.lower, item.upper, item.step))
        )
    return ast.literal_eval(item)


@contextmanager
def _quietly():
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except IndexError as error:
            raise RefusedError(str(error)) from error
