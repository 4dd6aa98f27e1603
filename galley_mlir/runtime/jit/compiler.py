"""Gives the machine code of a kernel: from this process, from the disk cache, or newly compiled.

All of it happens on the compiler's own threads. So several kernels compile side by side, and an
interrupt of the caller never lands inside MLIR or between two steps of linking.
"""

from __future__ import annotations

import contextlib
import ctypes
import hashlib
import importlib.util
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from galley_mlir.errors import BackendError, GalleyError
from galley_mlir.ir.formats import BYTEMAP
from galley_mlir.ir.kernel import KernelForm
from galley_mlir.runtime.counters import COUNTERS, timed
from galley_mlir.runtime.jit import disk_cache, llvm
from galley_mlir.target import Target

Result = TypeVar("Result")
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
_THREADS = min(Target.cores(), 4) + 1


@dataclass(frozen=True)
class CompiledKernel:
    function: Callable[[bytes], int]
    slots: tuple[str, ...]
    """The names of the frame's words after the operands and the constants."""
    origin: str
    """How it first came into the process: "compiled", or from the "disk"."""


class _State:
    """What a forked child must make anew. Linked code stays valid in it."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(_THREADS, "galley-compile")
        self.pending: dict[KernelForm, Future[CompiledKernel]] = {}
        self.mlir = threading.Lock()
        self.linker = threading.Lock()
        self.table = threading.Lock()
        self.working = threading.Semaphore(_THREADS)


_state = _State()
_kernels: dict[KernelForm, CompiledKernel] = {}
_claimed: set[KernelForm] = set()
_linked: dict[str, tuple[tuple[str, ...], str]] = {}


def _pause() -> None:
    for _ in range(_THREADS):
        _state.working.acquire()


def _restart() -> None:
    global _state
    _state = _State()


# A fork waits for running compiles, so that the child inherits no lock of LLVM's that is held.
_forking = threading.Lock()
os.register_at_fork(
    before=_pause, after_in_parent=lambda: _state.working.release(_THREADS), after_in_child=_restart
)
os.register_at_fork(
    before=_forking.acquire, after_in_parent=_forking.release, after_in_child=_forking.release
)


def is_at_hand(form: KernelForm) -> bool:
    """Whether the kernel needs no compiling, or is already on its way."""
    return form in _kernels or form in _state.pending or disk_cache.has(_key(repr(form)))


def kernels_in_memory() -> list[KernelForm]:
    """A snapshot, since other threads add to them."""
    return list(_kernels)


def kernel_for(form: KernelForm) -> CompiledKernel:
    kernel = _kernels.get(form)
    if kernel is None:
        with timed("compiling_seconds"):
            kernel = start_compiling(form).result()
    return kernel


def claim(form: KernelForm) -> str:
    """The kernel's origin for its first user, even if it was built ahead, and then "memory"."""
    origin = "memory" if form in _claimed else kernel_for(form).origin
    _claimed.add(form)
    return origin


def start_compiling(form: KernelForm) -> Future[CompiledKernel]:
    with _state.table:
        future = _state.pending.get(form)
        if future is None or (future.done() and future.exception() is not None):
            future = _state.pending[form] = _submit(partial(_build_kernel, form))
    return future


def kernel_text(form: KernelForm) -> str:
    """The kernel as MLIR, before any pass."""
    return _submit(lambda: _with_mlir(lambda lowering: str(lowering.kernel_text(form)))).result()


def helper_address(helper: str, symbol: str) -> int:
    """The address of a function that belongs to no one kernel."""

    def build() -> int:
        _link_helper(helper)
        with _state.linker:
            return llvm.address_of(symbol)

    with timed("compiling_seconds"):
        return _submit(build).result()


def _submit(job: Callable[[], Result]) -> Future[Result]:
    def guarded() -> Result:
        with _state.working:
            return job()

    try:
        return _state.pool.submit(guarded)
    except RuntimeError:  # no thread can start, as when the interpreter is shutting down
        done: Future[Result] = Future()
        done.set_result(guarded())
        return done


def _with_mlir(job: Callable[[Any], Result]) -> Result:
    with _state.mlir:
        try:
            from galley_mlir.emit import lowering

            return job(lowering)
        except GalleyError:
            raise
        except Exception as error:
            raise BackendError(f"MLIR could not compile a kernel: {error}") from error


def _build_kernel(form: KernelForm) -> CompiledKernel:
    key = _key(repr(form))
    symbol = f"galley_{key[:32]}"
    effort = llvm.QUICK if form.hints.quick else llvm.FULL
    if form.depth > llvm.DEEPEST_OPTIMIZED:
        effort = llvm.PLAIN
    slots, origin = _link(key, lambda lowering: lowering.kernel_to_llvm(form, symbol), effort)
    if form.tuned and BYTEMAP in form.result.levels:
        _link_helper("order_keys")
    with _state.linker:
        kernel = CompiledKernel(_ENTRY(llvm.address_of(symbol)), slots, origin)
    _kernels[form] = kernel
    return kernel


def _link_helper(name: str) -> None:
    _link(_key(name), lambda lowering: (lowering.helper_to_llvm(name), ()), llvm.FULL)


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
        with _state.linker:
            if key not in _linked:
                llvm.load_object(code)
                _linked[key] = tuple(names.decode().split()), origin
    return _linked[key]


def _key(description: str) -> str:
    with _state.linker:
        return hashlib.sha256(_environment() + description.encode()).hexdigest()


@cache
def _environment() -> bytes:
    """A digest of all else that decides a kernel's code: our source, LLVM's version and the CPU."""
    digest = hashlib.sha256(repr((llvm.version(), llvm.host())).encode())
    for path in _source_files():
        digest.update(path.read_bytes())
    return digest.digest()


def _source_files() -> list[Path]:
    package = Path(__file__).parents[2]
    passes = importlib.util.find_spec("galley_passes")
    folders = [package / name for name in ("ir", "emit")]
    folders += map(Path, (passes and passes.submodule_search_locations) or ())
    files = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    files += [
        package / "physical" / f"{name}.py"
        for name in ("rewrites/count_fills", "rewrites/lift_identity", "upstream")
    ]
    return [*files, Path(llvm.__file__)]


# LLVM's library loads with the package, as an extension module would, and the digest is of the
# source as it was imported. If either is missing, the first kernel says so.
with contextlib.suppress(BackendError, OSError):
    _environment()
