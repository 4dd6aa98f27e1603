"""The benchmarks behind `scripts/bench`.

Each module here is a suite. Its docstring's first line is the title of its table, its
`cases(settings)` yields what it measures, and its `summary(rows)`, if it has one, adds rows that
depend on them all. `workloads` has the programs with their data and peers, and `harness` times,
checks and reports them.
"""

SUITES = (
    "jobs",
    "kernels",
    "matrix_programs",
    "subgraphs",
    "joins",
    "solves",
    "gradients",
    "groups",
    "guards",
    "fusion",
    "formulas",
    "bfs",
    "loops",
    "threads",
    "calls",
    "memory",
    "scaling",
    "numpy_style",
    "selection",
    "top_k",
    "loading",
    "stock_passes",
    "plan_quality",
    "dask_scaling",
)
