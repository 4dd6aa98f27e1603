"""Gives LAPACK the threads of a call."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from galley_mlir.runtime.launch.blas_product import _turn


@cache
def _libraries() -> Any:
    """NumPy's BLAS, and SciPy's own copy, which is loaded only now."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def lapack_threads(count: int) -> Iterator[None]:
    with _turn, _libraries().limit(limits=count):
        yield
