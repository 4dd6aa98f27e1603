"""What our kernels take, in nanoseconds. The figures only rank plans, so their ratios matter."""

import math

from galley_mlir.target import Target

LOOP_START = 2.0
ITERATION = 0.7
SINGLE_TRIP = 0.3
VECTOR_SUM = 2.0
VECTOR_AGGREGATE = 20.0
VECTOR_ITERATION = 0.12
VECTOR_UPDATE = 0.8
STRIDED_READ = 1.0
STREAMED_MISS = 0.5
RANDOM_MISS = 3.0
LOOKUP = 1.0
MERGE_STEP = 3.0

SCATTER_ENTRY = 1.0
SCATTERED_READ = 0.5
BYTEMAP_READ = 2.0
HASH_READ = 9.0
SEARCH_STEP = 2.0

DENSE_ENTRY = 0.3
APPEND = 2.0
DENSE_UPDATE = 0.6
BYTEMAP_UPDATE = 1.2
BYTEMAP_ENTRY = 4.0
HASH_UPDATE = 30.0
HASH_ENTRY = 100.0

CONVERSION_START = 15_000.0
VECTOR_CONVERSION_START = 4_000.0
TRANSPOSED_ENTRY = 8.0
SORTED_ENTRY = 80.0
DENSE_TRANSPOSED_ENTRY = 2.0
UNCACHED_TRANSPOSED_ENTRY = 4.5
TABLE_START = 40_000.0
BYTEMAP_TABLE_ENTRY = 10.0
HASH_TABLE_ENTRY = 40.0

REUSE = 0.06
"""The share of a conversion that one call bears, when its result stays with a `Tensor`."""

NOTICED = 2e8
"""Beyond this a conversion holds up the first call, and so counts for more."""


def miss(footprint: float, target: Target, *, contiguous: bool) -> float:
    """What one access adds when this many entries are gone through again and again."""
    if footprint <= target.near_entries:
        return 0.0
    return (STREAMED_MISS if contiguous else RANDOM_MISS) / (
        1 if footprint > target.far_entries else 4
    )


def search(length: float) -> float:
    return SEARCH_STEP * (1 + math.log2(length + 1))
