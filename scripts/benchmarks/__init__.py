"""The benchmarks behind `scripts/bench`.

Each module here is a suite: its docstring's first line is the title of its table, and its
`cases(settings)` yields what it measures. `workloads` has the programs with their data and peers,
and `harness` times, checks and reports them.
"""

SUITES = (
    "kernels",
    "matrix_programs",
    "subgraphs",
    "joins",
    "bfs",
    "threads",
    "calls",
    "memory",
    "scaling",
    "loading",
    "stock_passes",
)
