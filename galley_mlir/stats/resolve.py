"""Turns the `estimator` option into an estimator that the optimizers can rely on."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from galley_mlir.errors import GalleyError, ProgramError
from galley_mlir.ir.expr import Index
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.stats.chain import ChainEstimator
from galley_mlir.stats.estimator import LARGEST_ESTIMATE, Estimator
from galley_mlir.stats.uniform import UniformEstimator

_BUILT_IN: dict[str, type[Estimator[Any]]] = {"chain": ChainEstimator, "uniform": UniformEstimator}
_METHODS = ("from_tensor", "annihilating_map", "non_annihilating_map", "aggregate", "estimate")


def resolve_estimator(option: object) -> Estimator[Any]:
    """The estimator that `option` names or is. Resolve once for each program that is planned."""
    if isinstance(option, str):
        if option not in _BUILT_IN:
            raise ProgramError(
                f"unknown estimator {option!r}; use 'chain', 'uniform' or a gm.Estimator object"
            )
        return _BUILT_IN[option]()
    if isinstance(option, type):
        raise ProgramError(f"the estimator is the class {option.__name__}; pass an instance of it")
    if type(option) in (ChainEstimator, UniformEstimator, _Guarded):
        return option  # type: ignore[return-value]
    missing = [name for name in _METHODS if not callable(getattr(option, name, None))]
    if missing:
        raise ProgramError(
            f"the estimator, of type {type(option).__name__}, lacks {', '.join(missing)}; "
            "use 'chain', 'uniform' or an object with the five methods of gm.Estimator"
        )
    return _Guarded(option)


class _Guarded:
    """A user's estimator, whose failures become `ProgramError`s."""

    def __init__(self, estimator: object) -> None:
        self._estimator = estimator

    def from_tensor(self, tensor: Summary, indices: tuple[Index, ...]) -> Any:
        return self._call("from_tensor", tensor, indices)

    def annihilating_map(self, args: Sequence[Any]) -> Any:
        return self._call("annihilating_map", list(args))

    def non_annihilating_map(self, args: Sequence[Any]) -> Any:
        return self._call("non_annihilating_map", list(args))

    def aggregate(self, stats: Any, indices: Collection[Index]) -> Any:
        return self._call("aggregate", stats, tuple(sorted(indices)))

    def estimate(self, stats: Any) -> float:
        value = self._call("estimate", stats)
        try:
            if value >= 0:
                return float(min(value, LARGEST_ESTIMATE))
        except (TypeError, ValueError):
            pass
        raise ProgramError(
            f"the estimator's estimate returned {value!r}; it must return a number, 0 or more"
        )

    def _call(self, method: str, *args: object) -> Any:
        try:
            return getattr(self._estimator, method)(*args)
        except (GalleyError, MemoryError):
            raise
        except Exception as error:
            raise ProgramError(
                f"the estimator's {method} raised {error!r}; mend it, or use estimator='chain'"
            ) from error
