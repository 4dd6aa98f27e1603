"""Plays a tape: launches kernels one after another, with no Python in between.

`tape_codes.py` has the format. This is one fixed function, and no code is made for any one tape.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.tape_codes import WORDS_AN_INSTRUCTION, Code


def define_play_tape(name: str = "galley_play_tape") -> None:
    """Define `galley_play_tape(tape, arguments, memory)`, which gives the number of its exit."""
    word, pointer = b.integer(64), b.pointer_type()
    module = ir.InsertionPoint.current.block
    b.private_function(module, "memmove", [pointer, pointer, word], [pointer], None)
    b.private_function(module, "clock_gettime", [b.integer(32), pointer], [b.integer(32)], None)
    b.function(name, [pointer, pointer, word], [word], _play)


def _play(tape_pointer: b.Value, arguments: b.Value, base: b.Value) -> list[b.Value]:
    word = b.integer(64)
    tape, time = b.as_memref(tape_pointer, word), b.allocate(word, 2)
    size = b.load(tape, b.index(0))
    start = b.add(b.op("llvm.ptrtoint", tape_pointer, result=word), 8)
    _copy(base, start, b.multiply(size, 8))
    first = b.add(size, 1)

    def step(at: b.Value) -> list[b.Value]:
        code, *fields = (_load(tape, b.add(at, k)) for k in range(WORDS_AN_INSTRUCTION))
        after = b.add(at, WORDS_AN_INSTRUCTION)
        machine = _Machine(base, b.as_memref(arguments, word), time, *fields)
        jump = b.add(first, b.multiply(fields[0], WORDS_AN_INSTRUCTION))
        leave = b.bit_xor(fields[2], -1)  # a negative position ends the loop
        goes_to = {
            Code.JUMP: lambda: [jump],
            Code.GUARD: lambda: [b.select(machine.is_within(), after, leave)],
        }
        goes_to |= {x: partial(_then, effect, after) for x, effect in machine.effects().items()}
        return _switch(code, goes_to, lambda: [leave], [word])

    (end,) = b.loop_while(lambda at: b.compare("sge", at, 0), step, [first])
    return [b.bit_xor(end, -1)]


def _then(effect: Callable[[], object], after: b.Value) -> list[b.Value]:
    effect()
    return [after]


class _Machine:
    """The memory, and the fields of the instruction at hand."""

    def __init__(self, base: b.Value, arguments: b.Value, time: b.Value, *fields: b.Value) -> None:
        self.base, self.arguments, self.time = base, arguments, time
        self.memory = _at(base, 64)
        self.a, self.b, self.c = fields

    def effects(self) -> dict[Code, Callable[[], object]]:
        get = self.get
        results: dict[Code, Callable[[], b.Value]] = {
            Code.CALL: self.call,
            Code.ARGUMENT: lambda: _load(self.arguments, self.b),
            Code.PEEK: lambda: _load(_at(b.add(_load(self.arguments, self.b), self.c), 64), 0),
            Code.OFFSET: lambda: b.add(self.base, self.b),
            Code.COUNT: self.count,
            Code.CLOCK: self.clock,
        }
        results |= {x: partial(self.apply, function) for x, function in _arithmetic().items()}
        return {x: partial(self.set, result) for x, result in results.items()} | {
            Code.COPY: lambda: _copy(get(self.a), get(self.b), get(self.c)),
            Code.COLLECT: self.collect,
            Code.FILL: lambda: _fill(get(self.a), get(self.b), get(self.c)),
        }

    def get(self, number: b.Value, after: int = 0) -> b.Value:
        return _load(self.memory, b.add(number, after) if after else number)

    def set(self, result: Callable[[], b.Value]) -> None:
        b.store(result(), self.memory, b.to_index(self.a))

    def apply(self, function: Callable[[b.Value, b.Value], b.Value]) -> b.Value:
        return function(self.get(self.b), self.get(self.c))

    def is_within(self) -> b.Value:
        offset = b.subtract(self.get(self.a), self.get(self.b))
        return b.compare("ule", offset, self.get(self.b, 1))

    def call(self) -> b.Value:
        frame = _pointer(b.add(self.base, b.multiply(self.c, 8)))
        type = ir.FunctionType.get([frame.type], [self.base.type])
        kernel = b.op("builtin.unrealized_conversion_cast", _pointer(self.get(self.b)), result=type)
        return b.op("func.call_indirect", kernel, frame, result=self.base.type)

    def collect(self) -> None:
        target, source = self.get(self.a), self.get(self.b)
        count, size, distance = (self.get(self.c, k) for k in range(3))

        def runs(size: b.Value) -> list[b.Value]:
            def one(at: b.Value) -> None:
                start = b.add(source, b.multiply(at, distance))
                _copy(b.add(target, b.multiply(at, size)), start, size)

            b.loop(b.constant(0, count.type), count, one)
            return []

        # A run of a known size is a load and a store, and no call.
        known = {x: partial(runs, b.constant(x, size.type)) for x in (4, 8)}
        _switch(size, known, partial(runs, size), [])

    def count(self) -> b.Value:
        words = [self.get(self.b, k) for k in range(6)]
        narrow = {size: partial(_count_outside, 8 * size, *words) for size in (1, 4)}
        return _switch(self.c, narrow, partial(_count_outside, 64, *words), [self.base.type])[0]

    def clock(self) -> b.Value:
        address = _pointer(b.convert(b.address_of(self.time), self.base.type))
        b.call("clock_gettime", [b.resize(self.b, 32), address], [b.integer(32)])
        return b.add(b.multiply(_load(self.time, 0), 10**9), _load(self.time, 1))


def _arithmetic() -> dict[Code, Callable[[b.Value, b.Value], b.Value]]:
    def real(x: b.Value) -> b.Value:
        return b.op("arith.bitcast", x, result=b.floating(x.type.width))

    def bits(x: b.Value) -> b.Value:
        return b.resize(b.op("arith.bitcast", x, result=b.integer(x.type.width)))

    def on_floats(name: str, x: b.Value, y: b.Value) -> b.Value:
        return bits(b.op(name, real(x), real(y)))

    def converted(name: str, x: b.Value, width: int) -> b.Value:
        return bits(b.op(name, x, result=b.floating(width)))

    return {
        Code.MOVE: lambda x, _: x,
        Code.ADD: b.add,
        Code.SUBTRACT: b.subtract,
        Code.MULTIPLY: b.multiply,
        Code.QUOTIENT: partial(b.op, "arith.divui"),
        Code.AND: b.bit_and,
        Code.OR: b.bit_or,
        Code.XOR: b.bit_xor,
        Code.LESS: lambda x, y: b.resize(b.compare("slt", x, y)),
        Code.EQUAL: lambda x, y: b.resize(b.compare("eq", x, y)),
        Code.FLOAT_ADD: partial(on_floats, "arith.addf"),
        Code.FLOAT_SUBTRACT: partial(on_floats, "arith.subf"),
        Code.FLOAT_MULTIPLY: partial(on_floats, "arith.mulf"),
        Code.FLOAT_DIVIDE: partial(on_floats, "arith.divf"),
        Code.FLOAT_ROOT: lambda x, _: bits(b.op("math.sqrt", real(x))),
        Code.FLOAT_LESS: lambda x, y: b.resize(b.compare("olt", real(x), real(y))),
        Code.FLOAT_EQUAL: lambda x, y: b.resize(b.compare("oeq", real(x), real(y))),
        Code.TO_FLOAT: lambda x, _: converted("arith.sitofp", x, 64),
        Code.WIDEN: lambda x, _: converted("arith.extf", real(b.resize(x, 32)), 64),
        Code.NARROW: lambda x, _: converted("arith.truncf", real(x), 32),
    }


def _count_outside(
    width: int, address: b.Value, count: b.Value, stride: b.Value, *test: b.Value
) -> list[b.Value]:
    values, (flip, low, span) = _at(address, width), (b.resize(x, width) for x in test)

    def step(at: b.Value, total: b.Value) -> list[b.Value]:
        value = _load(values, b.multiply(at, stride))
        key = b.bit_xor(value, b.bit_and(b.shift_right_signed(value, width - 1), flip))
        return [b.add(total, b.resize(b.compare("ugt", b.subtract(key, low), span), 32))]

    (total,) = b.loop(b.constant(0, count.type), count, step, [b.constant(0, b.integer(32))])
    return [b.resize(total)]


def _fill(address: b.Value, size: b.Value, pattern: b.Value) -> None:
    words, bytes, whole = _at(address, 64), _at(address, 8), b.shift_right(size, 3)

    def last_byte(at: b.Value) -> None:
        shifted = b.shift_right(pattern, b.multiply(b.bit_and(at, 7), 8))
        b.store(b.resize(shifted, 8), bytes, b.to_index(at))

    b.loop(b.constant(0, size.type), whole, lambda at: b.store(pattern, words, b.to_index(at)))
    b.loop(b.multiply(whole, 8), size, last_byte)


def _copy(target: b.Value, source: b.Value, size: b.Value) -> None:
    b.call("memmove", [_pointer(target), _pointer(source), size], [b.pointer_type()])


def _switch(
    number: b.Value, cases: Mapping[Any, b.Body], default: b.Body, results: list[b.Type]
) -> list[b.Value]:
    numbers = ir.DenseI64ArrayAttr.get(list(map(int, cases)))
    operation = b.create(
        "scf.index_switch", [b.to_index(number)], results, len(cases) + 1, cases=numbers
    )
    for region, body in zip(operation.regions, (default, *cases.values()), strict=True):
        b.fill_region(region, [], body, "scf.yield")
    return list(operation.results)


def _pointer(address: b.Value) -> b.Value:
    return b.op("llvm.inttoptr", address, result=b.pointer_type())


def _at(address: b.Value, width: int) -> b.Value:
    return b.as_memref(_pointer(address), b.integer(width))


def _load(buffer: b.Value, position: b.Value | int) -> b.Value:
    return b.load(buffer, b.index(position) if isinstance(position, int) else b.to_index(position))
