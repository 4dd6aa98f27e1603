"""Shares the slices of a kernel among the calling thread and workers that wait for them.

`galley_mlir/runtime/launch/workers.py` lays out the words of a job, the pool and a desk. Each
worker has a desk, whose state goes round:

    free -> held by a caller -> offered -> busy -> done -> free

A caller takes back an offer that is still open when it has run out of tasks. So it never waits for
a worker to wake, and where no desk is free it does all the work itself.
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b

_KERNEL, _POOL, _THREADS, _TASKS, _SLICES, _RETURNS, _WORDS, _BY_SLICE, _BY_SEAT, _FRAME = range(10)
_STATE, _SLEEPERS, _JOB, _CLAIMS, _SEAT = range(5)
_MUTEX, _CONDITION, _DESK = 8, 16, 32
_FREE, _HELD, _OFFERED, _BUSY, _DONE = range(5)

_SPIN_NANOSECONDS = 100_000
"""How long a thread watches a desk before it sleeps. Waking it takes about half as long."""

_EXCHANGE, _ADD, _SEQUENTIAL = 0, 1, 7
_PTHREAD_CALLS = {"mutex_lock": 1, "mutex_unlock": 1, "cond_broadcast": 1, "cond_wait": 2}


def define_share_slices() -> None:
    """Define `i64 galley_share(job)`, and `galley_serve(desk)`, which never returns."""
    word, status = b.integer(64), [b.integer(32)]
    module = ir.InsertionPoint.current.block
    b.private_function(module, "clock_gettime", [*status, b.pointer_type()], status, None)
    for name, count in _PTHREAD_CALLS.items():
        b.private_function(module, f"pthread_{name}", [b.pointer_type()] * count, status, None)
    b.function("galley_work", [word] * 3, [], _work).attributes["no_inline"] = ir.UnitAttr.get()
    b.function("galley_serve", [word], [], _serve)
    b.function("galley_share", [word], [word], _share)


def _share(job: b.Value) -> list[b.Value]:
    pool, threads, tasks = (_read(job, x) for x in (_POOL, _THREADS, _TASKS))
    claims, desks, clock = map(_on_stack, (tasks, threads, _number(2)))
    _each(tasks, lambda task: _write(_number(0), claims, task))

    def hire(worker: b.Value, seat: b.Value) -> list[b.Value]:
        desk = _address(pool, b.multiply(b.add(worker, 1), _DESK))

        def offer() -> list[b.Value]:
            for value, place in ((job, _JOB), (claims, _CLAIMS), (seat, _SEAT)):
                _write(value, desk, place)
            _write(desk, desks, seat)
            _announce(desk, _OFFERED)
            return [b.add(seat, 1)]

        taken = b.branch(_change(desk, _FREE, _HELD), offer, lambda: [seat], [seat.type])
        return [b.add(worker, 1), *taken]

    def goes_on(worker: b.Value, seat: b.Value) -> b.Value:
        return b.bit_and(b.compare("slt", worker, _look(pool, 0)), b.compare("slt", seat, threads))

    def dismiss(seat: b.Value) -> None:
        desk = _read(desks, seat)

        def await_end() -> None:
            _await(desk, _DONE, clock)
            _update(_EXCHANGE, desk, _STATE, _FREE)

        b.branch(_change(desk, _OFFERED, _FREE), lambda: None, await_end)

    _, seats = b.loop_while(goes_on, hire, [_number(0), _number(1)])
    b.call("galley_work", [job, claims, _number(0)])
    b.loop(_number(1), seats, dismiss)
    return [_number(0)]


def _serve(desk: b.Value) -> None:
    clock = _on_stack(_number(2))

    def work() -> None:
        b.call("galley_work", [_read(desk, x) for x in (_JOB, _CLAIMS, _SEAT)])
        _announce(desk, _DONE)

    def serve_once() -> None:
        _await(desk, _OFFERED, clock)
        b.branch(_change(desk, _OFFERED, _BUSY), work)

    b.loop_while(lambda: b.constant(1, b.integer(1)), serve_once, [])


def _work(job: b.Value, claims: b.Value, seat: b.Value) -> None:
    """Run each task that no other thread has claimed.

    A seat starts at its own part of them, so that from call to call its data stays in its cache.
    """
    threads, tasks, slices, words = (_read(job, x) for x in (_THREADS, _TASKS, _SLICES, _WORDS))
    frame, given = _on_stack(words), _address(job, _FRAME)
    _each(words, lambda at: _write(_read(given, at), frame, at))

    def set_words(table: b.Value, columns: b.Value, length: b.Value, row: b.Value) -> None:
        def set_word(number: b.Value) -> None:
            column = _address(table, b.multiply(number, b.add(length, 1)))
            _write(_read(column, b.add(row, 1)), frame, _read(column, 0))

        _each(columns, set_word)

    by_slice, columns = _address(given, words), _read(job, _BY_SLICE)
    by_seat = _address(by_slice, b.multiply(columns, b.add(slices, 1)))
    set_words(by_seat, _read(job, _BY_SEAT), threads, seat)

    def run_slice(number: b.Value) -> list[b.Value]:
        set_words(by_slice, columns, slices, number)
        returned, returns = _call_kernel(_read(job, _KERNEL), frame), _read(job, _RETURNS)
        b.branch(b.compare("ne", returns, 0), lambda: _write(returned, returns, number))
        return [b.add(number, tasks)]

    def try_task(turn: b.Value) -> None:
        task = b.op("arith.remui", b.add(first, turn), tasks)

        def run_task() -> None:
            b.loop_while(lambda number: b.compare("slt", number, slices), run_slice, [task])

        def claim() -> None:
            b.branch(b.compare("eq", _update(_EXCHANGE, claims, task, 1), 0), run_task)

        b.branch(b.compare("eq", _look(claims, task), 0), claim)

    first = b.op("arith.divui", b.multiply(seat, tasks), threads)
    _each(tasks, try_task)


def _await(desk: b.Value, state: int, clock: b.Value) -> None:
    """Wait for a desk's state. A sleeper that wakes too late for it looks again for a while."""

    def is_early() -> b.Value:
        return b.compare("ne", _look(desk, _STATE), state)

    def now() -> b.Value:
        """The nanoseconds of this second. As they wrap, a spin ends early."""
        b.call("clock_gettime", [b.constant(0, b.integer(32)), _pointer(clock, 0)], [b.integer(32)])
        return _read(clock, 1)

    def sleep() -> list[b.Value]:
        _pthread("mutex_lock", desk, _MUTEX)
        _update(_ADD, desk, _SLEEPERS, 1)
        b.branch(is_early(), lambda: _pthread("cond_wait", desk, _CONDITION, _MUTEX))
        _update(_ADD, desk, _SLEEPERS, -1)
        _pthread("mutex_unlock", desk, _MUTEX)
        return [now()]

    def turn(start: b.Value) -> list[b.Value]:
        is_tired = b.compare("ugt", b.subtract(now(), start), _SPIN_NANOSECONDS)
        return b.branch(is_tired, sleep, lambda: [start], [start.type])

    b.loop_while(lambda _: is_early(), turn, [now()])


def _announce(desk: b.Value, state: int) -> None:
    def wake() -> None:
        # With the mutex free, whoever missed the new state is asleep.
        _pthread("mutex_lock", desk, _MUTEX)
        _pthread("mutex_unlock", desk, _MUTEX)
        _pthread("cond_broadcast", desk, _CONDITION)

    _update(_EXCHANGE, desk, _STATE, state)
    b.branch(b.compare("ne", _look(desk, _SLEEPERS), 0), wake)


def _pthread(name: str, desk: b.Value, *places: int) -> None:
    b.call(f"pthread_{name}", [_pointer(desk, x) for x in places], [b.integer(32)])


def _call_kernel(kernel: b.Value, frame: b.Value) -> b.Value:
    sizes = ir.DenseI32ArrayAttr.get
    operands, segments = (_pointer(kernel, 0), _pointer(frame, 0)), sizes([2, 0])
    return b.op(
        "llvm.call",
        *operands,
        result=b.integer(64),
        operandSegmentSizes=segments,
        op_bundle_sizes=sizes([]),
    )


# Memory as words, at addresses that are integers.


def _number(value: int) -> b.Value:
    return b.constant(value, b.integer(64))


def _each(count: b.Value, body: b.Body) -> None:
    b.loop(_number(0), count, body)


def _address(base: b.Value, word: b.Value | int) -> b.Value:
    return b.add(base, 8 * word if isinstance(word, int) else b.multiply(word, 8))


def _pointer(base: b.Value, word: b.Value | int) -> b.Value:
    return b.op("llvm.inttoptr", _address(base, word), result=b.pointer_type())


def _on_stack(words: b.Value) -> b.Value:
    element = ir.TypeAttr.get(b.integer(64))
    room = b.op("llvm.alloca", words, result=b.pointer_type(), elem_type=element)
    return b.op("llvm.ptrtoint", room, result=b.integer(64))


def _read(base: b.Value, word: b.Value | int) -> b.Value:
    return b.op("llvm.load", _pointer(base, word), result=b.integer(64))


def _write(value: b.Value, base: b.Value, word: b.Value | int) -> None:
    b.create("llvm.store", [value, _pointer(base, word)])


def _look(base: b.Value, word: b.Value | int) -> b.Value:
    """Read a word that other threads write."""
    pointer = _pointer(base, word)
    return b.op("llvm.load", pointer, result=b.integer(64), ordering=_SEQUENTIAL, alignment=8)


def _update(how: int, base: b.Value, word: b.Value | int, value: int) -> b.Value:
    """Change a word atomically, and give what it was."""
    operands = _pointer(base, word), _number(value)
    return b.op("llvm.atomicrmw", *operands, result=b.integer(64), bin_op=how, ordering=_SEQUENTIAL)


def _change(desk: b.Value, old: int, new: int) -> b.Value:
    """Whether the desk was in the old state, and so is now in the new one."""
    outcome = b.op(
        "llvm.cmpxchg",
        *(_pointer(desk, _STATE), _number(old), _number(new)),
        result=ir.Type.parse("!llvm.struct<(i64, i1)>"),
        success_ordering=_SEQUENTIAL,
        failure_ordering=_SEQUENTIAL,
    )
    position = ir.DenseI64ArrayAttr.get([1])
    return b.op("llvm.extractvalue", outcome, result=b.integer(1), position=position)
