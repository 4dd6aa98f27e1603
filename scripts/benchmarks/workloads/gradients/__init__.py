"""Losses with all their gradients, in float32, beside PyTorch's autograd.

Each function makes its data and returns an `Objective`:

    from benchmarks.workloads.gradients import gcn
    objective = gcn.on_cora()
    loss, dW1, dW2 = objective.ours(threads=1)()
    peers = dict(objective.peers(threads=1))
"""

from benchmarks.workloads.gradients.objective import Objective

__all__ = ["Objective"]
