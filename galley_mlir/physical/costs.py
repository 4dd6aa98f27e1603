"""What each part of a kernel takes, in nanoseconds on one core, once its loops are known.

The figures only rank plans, so their ratios matter most. `scripts/measure-costs` times those that
a small program can isolate. Judge a change by `scripts/bench plan_quality kernels subgraphs`.
"""

import math

from galley_mlir.logical import costs as logical
from galley_mlir.target import Target

LOOP_START = 2.0  # entering a loop and leaving it
ITERATION = 0.7  # a turn of a scalar loop, with its reads and arithmetic
SINGLE_TRIP = 0.3  # the whole of a loop over a fiber of one entry
MERGE_STEP = logical.MERGE  # a turn of a loop that merges fibers
VECTOR_ITERATION = 0.12  # an eight-byte lane of a vectorised loop
VECTOR_SUM = 2.0  # adding up the lanes after such a loop
VECTOR_AGGREGATE = 20.0  # the same for any other aggregate
VECTOR_UPDATE = 0.8  # adding to a row of sums that is one vector
TILE_LANE = 0.06  # a lane of such a row that is a few vectors
SKIPPED_BYTE = 0.02  # of a dense vector whose fills a loop passes over in blocks

# What a read of a dense array adds.
STRIDED_READ = 1.0  # across the stored order
STREAMED_MISS = 0.5  # from memory, in order
RANDOM_MISS = 3.0  # from memory, in any order

# Looking a coordinate up in a sparse level.
LOOKUP = 1.0  # by any protocol, while the loop order is still open
SCATTER_ENTRY = 1.0  # putting an entry of a fiber into a dense workspace, or wiping it
SCATTERED_READ = 0.5  # a probe of that workspace
SEARCH_STEP = 2.0  # a halving in a binary search
BYTEMAP_READ = 2.0  # a probe of a table that is in the cache
HASH_READ = 9.0
TABLE_START = 40_000.0  # building a table, however small
BYTEMAP_TABLE_ENTRY = 10.0  # and each entry of it
HASH_TABLE_ENTRY = 40.0

# Writing the result.
DENSE_ENTRY = 0.3  # an entry, in order
APPEND = 2.0  # a sparse entry, in order
DENSE_UPDATE = 0.6  # adding to an entry, in any order
WIDENED_LANE = 0.35  # adding a single-precision lane to a row of totals in double precision
BYTEMAP_UPDATE = 1.2
HASH_UPDATE = 30.0
BYTEMAP_ENTRY = 4.0  # moving an entry from the workspace to its sorted place
HASH_ENTRY = 100.0

# Converting an operand to another layout.
CONVERSION_START = 15_000.0  # a matrix or a tensor, however small
VECTOR_CONVERSION_START = 4_000.0  # a vector, between dense and sparse
TRANSPOSITION_START = 80_000.0  # a sparse matrix, on top of that
TRANSPOSED_COLUMN = 3.0  # and each column of it, empty or not
TRANSPOSED_ENTRY = 8.0  # an entry of a sparse matrix, by counting its columns
FAR_TRANSPOSED_ENTRY = 16.0  # the same with more than `Target.far_entries`
MOVED_ENTRY = 1.0  # the same where the new order of the entries is kept
SORTED_ENTRY = 80.0  # the same by sorting, for far more columns than entries, or more levels
DENSE_TRANSPOSED_ENTRY = 2.0  # an entry of a dense array
UNCACHED_TRANSPOSED_ENTRY = 4.5  # the same beyond `Target.far_entries`

REUSE = 0.06
"""The share of a conversion that one call bears, when its result stays with a `Tensor`."""
NOTICED = 2e8
"""A conversion of more nanoseconds than this holds up the first call, and so counts for more."""


def miss(footprint: float, target: Target, *, contiguous: bool) -> float:
    """What one access adds when this many entries are gone through again and again."""
    if footprint <= target.near_entries:
        return 0.0
    from_memory = STREAMED_MISS if contiguous else RANDOM_MISS
    return from_memory if footprint > target.far_entries else from_memory / 4


def search(length: float) -> float:
    """A binary search in a fiber of this length."""
    return SEARCH_STEP * (1 + math.log2(length + 1))
