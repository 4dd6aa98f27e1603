"""What sharing a kernel among threads costs, in the nanoseconds of `PhysicalQuery.cost`.

To measure one again, find the size at which two threads start to win, as docs/costs.md describes.
"""

THREAD = 75_000.0
"""The work that pays for sharing it with one more thread."""

LEAST_SLICE, SLICE = 25_000.0, 2e7
"""The least work in a slice for threads to share, and the usual work between two progress marks."""

LONG = 2e8
"""Work that may take this long runs off the calling thread, which stays open to an interrupt."""

PARTIAL_ENTRY = 2.0
"""Combining one entry of a thread's dense partial result."""

LEAST_SHARED, MERGED_ENTRY = 2e6, 8.0
"""The work, in all and for each entry of a sparse result, that pays for merging partial results."""
