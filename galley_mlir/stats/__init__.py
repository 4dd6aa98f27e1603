"""Sparsity estimation (paper §6): the five-function interface and its two implementations."""

from galley_mlir.stats.annotate import Annotation, annotate, annotate_map
from galley_mlir.stats.chain import ChainEstimator
from galley_mlir.stats.estimated import EstimatedTensor, dense_size, dense_stats, summarize
from galley_mlir.stats.estimator import Estimator
from galley_mlir.stats.repeats import key_repeats
from galley_mlir.stats.resolve import resolve_estimator
from galley_mlir.stats.uniform import UniformEstimator

__all__ = [
    "Annotation",
    "ChainEstimator",
    "EstimatedTensor",
    "Estimator",
    "UniformEstimator",
    "annotate",
    "annotate_map",
    "dense_size",
    "dense_stats",
    "key_repeats",
    "resolve_estimator",
    "summarize",
]
