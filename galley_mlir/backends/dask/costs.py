"""What work on a Dask cluster takes. The figures choose between cuts, and never change a result.

Most say how to measure it again. `scripts/bench dask_scaling` checks them all together.
"""

TASK_OVERHEAD = "5ms"
"""What Dask spends on a part. Time a tiny query cut into many, and divide by their number."""
BANDWIDTH = "500MB"
"""Bytes moved in a second. Time `Client.replicate` of a large array between two workers."""
SECONDS_A_READ = 1e-9
"""To read an operand, or write the result, at one point. Time a warm SpMV: 3 for each entry."""
SORTED_BYTES_A_SECOND = 2e8
"""To cut a sparse operand along an inner index. Time a matrix's conversion from CSR to CSC."""
WRITTEN_BYTES_A_SECOND = 1e10
"""The most that a kernel writes, which bounds a result: an entry for each `SECONDS_A_READ`."""
LEAST_COST_A_BYTE = 200.0
"""Nanoseconds of loops for each byte moved. Below it, how a part is stored decides its order."""
REPLANNED = 1.5
"""The time of parts that choose their own loop orders, over that with the whole query's.

Time the benchmark's cliques with `LEAST_COST_A_BYTE` at infinity, and as it is.
"""
