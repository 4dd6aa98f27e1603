"""Attention along a graph's edges as a `torch.nn.Module`, trained to look things up.

Each vertex has a key and a value, and asks for the key of one of its neighbours. The answer is that
neighbour's value, which only attention can pick out: a mean over the neighbours cannot.
"""

import numpy as np
import torch

import galley_mlir.torch


@galley_mlir.torch.function
def attend(edges, Q, K, V):
    scores = np.where(edges != 0, Q @ K.T * Q.shape[1] ** -0.5, -np.inf)
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return weights @ V / weights.sum(axis=1, keepdims=True)


class GraphAttention(torch.nn.Module):
    def __init__(self, features, width, classes):
        super().__init__()
        self.query = torch.nn.Linear(features, width)
        self.key = torch.nn.Linear(features, width)
        self.value = torch.nn.Linear(features, classes)

    def forward(self, edges, X):
        return attend(edges, self.query(X), self.key(X), self.value(X))


torch.manual_seed(0)
n, degree, classes = 20_000, 8, 10
neighbours = torch.randint(n, (n, degree))
pairs = torch.stack([torch.arange(n).repeat_interleave(degree), neighbours.flatten()])
edges = torch.sparse_coo_tensor(pairs, torch.ones(n * degree), (n, n), check_invariants=True)

keys, values = torch.randn(n, 16), torch.randint(classes, (n,))
wanted = neighbours[:, 0]
X = torch.cat([keys, keys[wanted], torch.eye(classes)[values]], dim=1)
labels, train, test = values[wanted], slice(n // 2), slice(n // 2, n)

model = GraphAttention(X.shape[1], 16, classes)
optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
for step in range(1, 61):
    optimizer.zero_grad()
    loss = torch.nn.functional.cross_entropy(model(edges, X)[train], labels[train])
    loss.backward()
    optimizer.step()
    if step % 20 == 0:
        print(f"step {step}: loss {loss.item():.3f}")

with torch.no_grad():
    accuracy = (model(edges, X).argmax(dim=1) == labels)[test].float().mean().item()
print(f"Test accuracy: {accuracy:.1%}")
assert accuracy > 0.9
