"""Gives the machine code of a kernel: from this process, from the disk cache, or newly compiled.

All of it happens on the compiler's own threads. So several kernels compile side by side, and an
interrupt of the caller never lands inside MLIR or between two steps of linking.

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
from functools import partial
from typing import Any, TypeVar

from galley_mlir.errors import BackendError, GalleyError
from galley_mlir.ir.formats import BYTEMAP
from galley_mlir.ir.kernel import KernelForm
from galley_mlir.runtime.counters import COUNTERS, timed
from galley_mlir.runtime.jit import disk_cache, keys, llvm
from galley_mlir.target import Target

Result = TypeVar("Result")
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
_THREADS = min(Target.cores(), 4) + 1


@dataclass(eq=False)
class CompiledKernel:
    """A linked kernel. `function` takes the frame of its arguments."""

    function: Callable[[bytes], int]
    slots: tuple[str, ...]
    """The names of the frame's words after the operands and the constants."""
    origin: str
    """How it first came into the process: "compiled", or from the "disk"."""


class _Workers:
    """The compiler's threads, jobs and locks. A forked child makes them anew."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(_THREADS, "galley-compile")
        self.pending: dict[KernelForm, Future[CompiledKernel]] = {}
        self.mlir = threading.Lock()
        self.linker = threading.Lock()
        self.table = threading.Lock()
        self.working = threading.Semaphore(_THREADS)


_workers = _Workers()
_kernels: dict[KernelForm, CompiledKernel] = {}
_linked: dict[str, tuple[tuple[str, ...], str]] = {}
"""The slots and origin of each object file, helpers too, by key. None may be linked twice."""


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


def is_at_hand(form: KernelForm) -> bool:
    """Whether the kernel needs no compiling, or is already on its way."""
    return form in _kernels or form in _workers.pending or disk_cache.has(keys.kernel_key(form))


def kernels_in_memory() -> list[KernelForm]:
    """The forms that are linked, as a snapshot, since other threads add to them."""
    return list(_kernels)


def kernel_for(form: KernelForm) -> CompiledKernel:
    """The kernel of a form. This waits while it is loaded or compiled."""
    kernel = _kernels.get(form)
    if kernel is None:
        with timed("compiling_seconds"):
            kernel = start_compiling(form).result()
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


def helper_address(helper: str, symbol: str) -> int:
    """The address of a function that belongs to no one kernel."""

    def build() -> int:
        _link_helper(helper)
        with _workers.linker:
            return llvm.address_of(symbol)

    with timed("compiling_seconds"):
        return _submit(build).result()


def _submit(job: Callable[[], Result]) -> Future[Result]:
    def guarded() -> Result:
        with _workers.working:
            return job()

    try:
        return _workers.pool.submit(guarded)
    except RuntimeError:  # no thread can start, as when the interpreter is shutting down
        done: Future[Result] = Future()
        done.set_result(guarded())
        return done


def _with_mlir(job: Callable[[Any], Result]) -> Result:
    """Run a job on the module `emit.lowering`, which is imported only if a kernel needs it."""
    with _workers.mlir:
        try:
            from galley_mlir.emit import lowering

            return job(lowering)
        except GalleyError:
            raise
        except Exception as error:
            raise BackendError(f"MLIR could not compile a kernel: {error}") from error


def _build_kernel(form: KernelForm) -> CompiledKernel:
    key = keys.kernel_key(form)
    symbol = f"galley_{key[:32]}"
    effort = llvm.QUICK if form.hints.quick else llvm.FULL
    if form.depth > llvm.DEEPEST_OPTIMIZED:
        effort = llvm.PLAIN
    slots, origin = _link(key, lambda lowering: lowering.kernel_to_llvm(form, symbol), effort)
    if form.tuned and BYTEMAP in form.result.levels and not form.sweep:
        _link_helper("order_keys")
    if "workspace.ranks" in slots:
        _link_helper("order_pairs")
    with _workers.linker:
        kernel = CompiledKernel(_ENTRY(llvm.address_of(symbol)), slots, origin)
    return _kernels.setdefault(form, kernel)


def _link_helper(name: str) -> None:
    _link(keys.helper_key(name), lambda lowering: (lowering.helper_to_llvm(name), ()), llvm.FULL)


def _link(
    key: str, lower: Callable[[Any], tuple[str, tuple[str, ...]]], effort: str
) -> tuple[tuple[str, ...], str]:
    """Put an object file into the process unless it is there, and give its slots and origin."""
    if key not in _linked:
        payload = disk_cache.read(key)
        origin = "compiled" if payload is None else "disk"
        if payload is None:
            source, slots = _with_mlir(lower)
            payload = " ".join(slots).encode() + b"\n" + llvm.compile_object(source, effort)
            disk_cache.write(key, payload)
            COUNTERS.kernels_compiled += 1
        else:
            COUNTERS.kernels_loaded += 1
        names, _, code = payload.partition(b"\n")
        with _workers.linker:
            if key not in _linked:
                llvm.load_object(code)
                _linked[key] = tuple(names.decode().split()), origin
    return _linked[key]
