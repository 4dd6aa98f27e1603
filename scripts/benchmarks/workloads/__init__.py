"""Programs with their inputs and their peers. Each can be imported and run by itself:

from benchmarks.workloads import data, kernels
count = kernels.triangles(data.graph("email-Enron")).call(threads=2)
count()
"""

from benchmarks.workloads.workload import Workload

__all__ = ["Workload"]
