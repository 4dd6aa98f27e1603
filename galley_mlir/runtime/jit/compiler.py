"""Gives the machine code of a kernel: from this process, from the disk cache, or newly compiled.

Compiling happens on the compiler's own threads. So several kernels compile side by side, and an
interrupt of the caller never lands inside MLIR. A cached kernel is linked by whoever needs it.

The kernels in this process are the compile stage's cache, and its key is the `KernelForm`. It has
no bound: linked code cannot be unloaded while any plan may call it, so forgetting a kernel would
free nothing. `keys` has the keys on disk.
"""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

from galley_mlir.errors import BackendError, GalleyError
from galley_mlir.ir.kernel import Hints, KernelForm
from galley_mlir.runtime.counters import COUNTERS, timed
from galley_mlir.runtime.jit import disk_cache, keys, llvm
from galley_mlir.runtime.jit.general_form import general_form
from galley_mlir.target import Target

Result = TypeVar("Result")
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
_THREADS = min(Target.cores(), 4) + 1
_CALLED_BY_KERNELS = ("order_keys", "order_pairs")


@dataclass(eq=False)
class CompiledKernel:
    """A linked kernel. `function` takes the frame of its arguments."""

    function: Callable[[bytes], int]
    address: int
    slots: tuple[str, ...]
    """The names of the frame's words after the operands and the constants."""
    origin: str
    """How it first came into the process: "compiled", or from the "disk"."""


class _Unit(NamedTuple):
    """An object file, of a kernel or a helper, by how it is found and made."""

    key: str
    lower: Callable[[Any], tuple[str, tuple[str, ...]]]
    """Gives its LLVM IR and its slots, from the module `emit.lowering`."""
    effort: str


class _Linked(NamedTuple):
    slots: tuple[str, ...]
    origin: str


class _Workers:
    """The compiler's threads, jobs and locks. A forked child makes them anew."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(_THREADS, "galley-compile")
        self.pending: dict[KernelForm, Future[CompiledKernel]] = {}
        self.building: dict[str, threading.Lock] = {}
        """By a unit's key: held while it is compiled."""
        self.mlir = threading.Lock()
        self.table = threading.Lock()
        self.working = threading.Semaphore(_THREADS)


_workers = _Workers()
_kernels: dict[KernelForm, CompiledKernel] = {}
_linked: dict[str, _Linked] = {}


def _pause() -> None:
    for _ in range(_THREADS):
        _workers.working.acquire()


def _restart() -> None:
    global _workers
    _workers = _Workers()


# A fork waits for running compiles, so that the child inherits no lock of LLVM's that is held.
_forking = threading.Lock()
os.register_at_fork(
    before=_pause,
    after_in_parent=lambda: _workers.working.release(_THREADS),
    after_in_child=_restart,
)
os.register_at_fork(
    before=_forking.acquire, after_in_parent=_forking.release, after_in_child=_forking.release
)


@cache
def expect_kernels() -> None:
    """If the disk cache is empty, load MLIR while the caller reads its data and plans."""
    try:
        is_empty = not os.listdir(disk_cache.cache_directory())
    except (OSError, RuntimeError):
        is_empty = True
    if is_empty:
        _submit(partial(_with_mlir, lambda lowering: None))


def is_at_hand(form: KernelForm) -> bool:
    """Whether the kernel needs no compiling, or is already on its way."""
    if form in _kernels or form in _workers.pending:
        return True
    with timed("compiling_seconds"):
        return _loaded_kernel(form) is not None


def kernels_in_memory() -> list[KernelForm]:
    """The forms that are linked, as a snapshot, since other threads add to them."""
    return list(_kernels)


def kernel_for(form: KernelForm) -> CompiledKernel:
    """The kernel of a form. This waits while it is loaded or compiled."""
    kernel = _kernels.get(form)
    if kernel is None:
        with timed("compiling_seconds"):
            kernel = None if form in _workers.pending else _loaded_kernel(form)
            kernel = kernel or start_compiling(form).result()
    return kernel


def start_compiling(form: KernelForm) -> Future[CompiledKernel]:
    """Start to load or compile a kernel, unless that is under way or has succeeded."""
    with _workers.table:
        future = _workers.pending.get(form)
        if future is None or (future.done() and future.exception() is not None):
            future = _workers.pending[form] = _submit(partial(_build_kernel, form))
    return future


def kernel_text(form: KernelForm) -> str:
    """The kernel as MLIR, before any pass."""
    return _submit(lambda: _with_mlir(lambda lowering: lowering.kernel_text(form))).result()


def helper_address(helper: str, symbol: str, *, alone: bool = False) -> int:
    """The address of a function that belongs to no one kernel.

    With `alone`, the helper's module defines just this function, and not all that it has.
    """
    unit = _helper_unit(helper, symbol if alone else None)
    with timed("compiling_seconds"):
        if _load(unit.key) is None:
            _submit(partial(_build, unit)).result()
        return llvm.address_of(symbol)


def helper_is_ready(helper: str, only: str | None = None) -> bool:
    """Whether a helper, or one function of it alone, needs no compiling. Else that starts."""
    unit = _helper_unit(helper, only)
    if unit.key in _workers.building:
        return unit.key in _linked
    if _load(unit.key) is not None:
        return True
    _workers.building.setdefault(unit.key, threading.Lock())
    _submit(partial(_build, unit))
    return False


def _submit(job: Callable[[], Result]) -> Future[Result]:
    def guarded() -> Result:
        with _workers.working:
            return job()

    try:
        return _workers.pool.submit(guarded)
    except RuntimeError:  # no thread can start, as when the interpreter is shutting down
        done: Future[Result] = Future()
        done.set_result(job())
        return done


def _with_mlir(job: Callable[[Any], Result]) -> Result:
    """Run a job on the module `emit.lowering`, which is imported only if a kernel needs it."""
    with _workers.mlir:
        try:
            llvm.load_mlir_library()
            from galley_mlir.emit import lowering

            return job(lowering)
        except GalleyError:
            raise
        except Exception as error:
            raise BackendError(f"MLIR could not compile a kernel: {error}") from error


def _kernel_unit(form: KernelForm) -> _Unit:
    form = general_form(form)
    key = keys.kernel_key(form)
    return _Unit(key, lambda lowering: lowering.kernel_to_llvm(form, _symbol(key)), _effort(form))


@cache
def _helper_unit(name: str, only: str | None = None) -> _Unit:
    key = keys.helper_key(f"{name} {only}")
    return _Unit(key, lambda lowering: (lowering.helper_to_llvm(name, only), ()), llvm.LEAN)


def _symbol(key: str) -> str:
    return f"galley_{key[:32]}"


def _effort(form: KernelForm) -> str:
    if form.depth > llvm.DEEPEST_OPTIMIZED:
        return llvm.PLAIN
    if form.hints.quick:
        return llvm.QUICK
    is_dense = form.result.is_dense and all(x.is_dense for x in form.operands)
    return llvm.LEAN if is_dense and form.hints == Hints() and not form.sweep else llvm.FULL


def _loaded_kernel(form: KernelForm) -> CompiledKernel | None:
    """The kernel, if it needs no compiling."""
    key = _kernel_unit(form).key
    linked = _load(key)
    return None if linked is None else _keep(form, key, linked)


def _build_kernel(form: KernelForm) -> CompiledKernel:
    unit = _kernel_unit(form)
    return _keep(form, unit.key, _build(unit))


def _keep(form: KernelForm, key: str, linked: _Linked) -> CompiledKernel:
    address = llvm.address_of(_symbol(key))
    return _kernels.setdefault(form, CompiledKernel(_ENTRY(address), address, *linked))


def _load(key: str) -> _Linked | None:
    """Link a unit from the disk cache, unless it is linked. None if it needs compiling."""
    if key not in _linked:
        payload = disk_cache.read(key)
        if payload is None or not all(_load(x.key) for x in _helpers_of(key, payload)):
            return None
        _link(key, payload, "disk")
        COUNTERS.kernels_loaded += 1
    return _linked[key]


def _build(unit: _Unit) -> _Linked:
    """Link a unit, and compile it first if need be."""
    with _workers.building.setdefault(unit.key, threading.Lock()):
        if (linked := _load(unit.key)) is not None:
            return linked
        source, slots = _with_mlir(unit.lower)
        helpers = _helpers_of(unit.key, source.encode())
        for helper in helpers:
            if helper.key not in _linked:
                _submit(partial(_build, helper))
        payload = " ".join(slots).encode() + b"\n" + llvm.compile_object(source, unit.effort)
        COUNTERS.kernels_compiled += 1
        for helper in helpers:
            _build(helper)
        linked = _link(unit.key, payload, "compiled")
        disk_cache.write(unit.key, payload)
        return linked


def _helpers_of(key: str, code: bytes) -> list[_Unit]:
    """The helpers that a unit calls, going by the names in its LLVM IR or its object file."""
    named = (_helper_unit(x) for x in _CALLED_BY_KERNELS if f"galley_{x}".encode() in code)
    return [unit for unit in named if unit.key != key]


def _link(key: str, payload: bytes, origin: str) -> _Linked:
    names, _, code = payload.partition(b"\n")
    llvm.load_object(code)
    return _linked.setdefault(key, _Linked(tuple(names.decode().split()), origin))
