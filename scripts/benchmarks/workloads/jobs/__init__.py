"""Whole jobs, written as a user of NumPy would write them, with the loops in Python.

Each function makes its data and returns a `Job`:

    from benchmarks.workloads.jobs import JOBS
    job = JOBS["PageRank"]()
    job.ours()
"""

from benchmarks.workloads.jobs import factorisations, graphs, learning, solvers

EVERYDAY = {
    "Shuffled minibatch SGD": learning.minibatch_sgd,
    "Single-cell preprocessing": learning.single_cell,
    "tf-idf": learning.tf_idf,
    "Conjugate gradients": solvers.conjugate_gradients,
    "GCN training": learning.gcn_training,
    "Non-negative factorisation": factorisations.nonnegative,
    "PageRank": graphs.pagerank,
    "Components by labels": graphs.components,
    "Core numbers": graphs.core_numbers,
    "k-means": learning.k_means,
}
JOBS = EVERYDAY | {
    "Betweenness": graphs.betweenness,
    "Markov clustering": graphs.markov_clustering,
    "k-truss": graphs.k_truss,
    "Implicit ALS": factorisations.implicit_als,
    "CP decomposition": factorisations.cp_decomposition,
    "Multigrid": solvers.multigrid,
}
