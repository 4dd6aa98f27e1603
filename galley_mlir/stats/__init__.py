"""Sparsity estimation (paper §6): the five-function interface and its two implementations."""

from galley_mlir.stats.annotate import Annotation, annotate
from galley_mlir.stats.chain import ChainEstimator
from galley_mlir.stats.estimated import EstimatedTensor, dense_size, dense_stats, summarize
from galley_mlir.stats.estimator import Estimator
from galley_mlir.stats.repeats import key_repeats
from galley_mlir.stats.resolve import resolve_estimator

__all__ = [
    "Annotation",
    "ChainEstimator",
    "EstimatedTensor",
    "Estimator",
    "annotate",
    "dense_size",
    "dense_stats",
    "key_repeats",
    "resolve_estimator",
    "summarize",
]
