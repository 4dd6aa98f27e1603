"""The keys of the disk cache: digests of all that decides an entry.

A kernel's key covers its form, the source that turns a form into code, LLVM's version and the CPU.
"""

from __future__ import annotations

import contextlib
import hashlib
import importlib.util
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from galley_mlir.errors import BackendError
from galley_mlir.ir.expansion import interpret
from galley_mlir.ir.expr import Map
from galley_mlir.ir.kernel import Apply, KernelForm
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.runtime.jit import llvm

_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
_BESIDE_THE_EMITTER = """
    errors rules threadsafe versioned physical/upstream
    runtime/jit/compiler runtime/jit/keys runtime/jit/llvm
    ir/algebra ir/build ir/double_double ir/expansion ir/expr ir/formats ir/kernel ir/operator
    ir/operators ir/verbs ir/properties/bounds
""".split()
"""The modules that the emitter imports, directly or not, and those that drive LLVM."""


def kernel_key(form: KernelForm) -> str:
    return hashlib.sha256(_environment() + _spell(form).encode()).hexdigest()


def helper_key(name: str) -> str:
    return hashlib.sha256(_environment() + _helpers_digest() + name.encode()).hexdigest()


@cache
def source_digest() -> bytes:
    """A digest that changes with any of our source, as it was when the package was imported.

    Like Python's own bytecode cache, it goes by each file's path, size and time of change.
    """
    files = [*_modules(_PACKAGE), *_pass_modules()]
    stamps = [(x.path, x.stat().st_size, x.stat().st_mtime_ns) for x in files]
    return hashlib.sha256(repr(stamps).encode()).digest()


def _spell(part: Any) -> str:
    """A part of a form as text that is the same in every process."""
    if part is None or isinstance(part, int | str):
        return repr(part)
    if isinstance(part, tuple):
        return f"({','.join(map(_spell, part))})"
    if isinstance(part, np.dtype):
        return part.str
    if isinstance(part, Operator):
        # An aggregate's dtypes are not at hand here, so any source may hold its formula.
        return part.key if part.expand is None else f"{part.key}@{source_digest().hex()}"
    fields = {name: getattr(part, name) for name in part.__match_args__}
    if isinstance(part, Apply) and part.op.expand is not None:
        fields["op"] = _formula(part.op, [arg.dtype for arg in part.args], part.dtype)
    return f"{type(part).__name__}({','.join(map(_spell, fields.values()))})"


def _formula(op: Operator, dtypes: Sequence[DType], dtype: DType) -> str:
    """An operator's key, and if it is derived, a digest of its steps for these dtypes."""
    if op.expand is None:
        return op.key
    if len(dtypes) > op.arity:
        folded = [dtypes[:2], *([dtype, later] for later in dtypes[2:])]
        return "".join(_formula(op, pair, dtype) for pair in folded)
    steps: list[str] = []

    def step(node: Map, args: list[str]) -> str:
        inner = _formula(node.op, [arg.dtype for arg in node.args], node.dtype)
        steps.append(f"{inner}({','.join(args)}){node.dtype.str}")
        return f"%{len(steps)}"

    names = [f"${position}" for position in range(len(dtypes))]
    last = interpret(op.expand, names, dtypes, lambda x: x.dtype.str + x.tobytes().hex(), step)
    return f"{op.key}={hashlib.sha256(';'.join([*steps, last]).encode()).hexdigest()}"


@cache
def _environment() -> bytes:
    """A digest of all but its form that decides a kernel's code."""
    return _digest(_kernel_sources(), repr((llvm.version(), llvm.host())))


@cache
def _helpers_digest() -> bytes:
    return _digest(x.path for x in _pass_modules() if _is_helper(x.path))


def _kernel_sources() -> list[str]:
    paths = [x.path for x in (*_modules(f"{_PACKAGE}/emit"), *_pass_modules())]
    named = [f"{_PACKAGE}/{name}.py" for name in _BESIDE_THE_EMITTER]
    return [*named, *(path for path in paths if not _is_helper(path))]


def _is_helper(path: str) -> bool:
    """Whether a module is compiled on its own. Kernels call the sorts, and so depend on them."""
    return "/galley_passes/native/" in path and "/native/order_" not in path


def _digest(paths: Iterable[str], start: str = "") -> bytes:
    digest = hashlib.sha256(start.encode())
    for path in paths:
        with open(path, "rb", buffering=0) as file:
            digest.update(file.read())
    return digest.digest()


@cache
def _pass_modules() -> list[os.DirEntry[str]]:
    spec = importlib.util.find_spec("galley_passes")
    return [x for root in (spec and spec.submodule_search_locations) or () for x in _modules(root)]


def _modules(folder: str) -> Iterator[os.DirEntry[str]]:
    with os.scandir(folder) as listing:
        entries = sorted(listing, key=lambda entry: entry.name)
    for entry in entries:
        if entry.name.endswith(".py"):
            yield entry
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _modules(entry.path)


# LLVM's library loads with the package, as an extension module would, and the digests are of the
# source as it was imported. If either is missing, the first kernel says so.
with contextlib.suppress(BackendError, OSError):
    source_digest()
    _helpers_digest()
    _environment()
