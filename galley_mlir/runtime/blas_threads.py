"""Gives BLAS and LAPACK the threads of a call."""

from __future__ import annotations

from functools import cache
from typing import Any

from galley_mlir.threadsafe import ProcessLock

_turn = ProcessLock()
"""BLAS has one thread count for the process, so its callers take turns at setting it."""


@cache
def _libraries(with_lapack: bool) -> list[Any]:
    """NumPy's BLAS, and for LAPACK SciPy's own copy too, which is loaded only now."""
    if with_lapack:
        import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class BlasThreads:
    """Within this, BLAS has so many threads. It costs a tenth of threadpoolctl's own `limit`."""

    def __init__(self, count: int, *, with_lapack: bool = False) -> None:
        self._count, self._libraries = count, _libraries(with_lapack)
        self._changed: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        _turn.__enter__()
        try:
            for library in self._libraries:
                if (before := library.get_num_threads()) != self._count:
                    self._changed.append((library, before))
                    library.set_num_threads(self._count)
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        try:
            for library, before in self._changed:
                library.set_num_threads(before)
        finally:
            _turn.__exit__()
