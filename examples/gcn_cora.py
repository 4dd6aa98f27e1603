"""Trains a two-layer graph convolutional network on Cora, to about 80% test accuracy.

Usage: python gcn_cora.py FOLDER, which has cora_adjacency.mtx.gz, cora_features.mtx.gz and
cora_labels.txt.
"""

import sys
from pathlib import Path

import numpy as np

import galley_mlir as gm

if len(sys.argv) != 2:
    sys.exit(__doc__)
folder = Path(sys.argv[1])
links = gm.load(folder / "cora_adjacency.mtx.gz").astype(np.float32)
words = gm.load(folder / "cora_features.mtx.gz").astype(np.float32)
labels = np.loadtxt(folder / "cora_labels.txt", dtype=int)

n = len(labels)
links = links + gm.from_coords([np.arange(n)] * 2, np.float32(1), (n, n))
scale = links.sum(axis=1) ** -0.5
A = gm.tensor(scale[:, None] * links * scale)
X = gm.tensor(words / words.sum(axis=1, keepdims=True))
Y = np.eye(labels.max() + 1, dtype=np.float32)[labels]
train, test = np.arange(140), np.arange(n - 1000, n)  # the usual split


def scores(W, kept):
    return A @ ((np.maximum(A @ X @ W[0], 0) * kept) @ W[1])


def loss(W, kept):
    Z = scores(W, kept)[train]
    Z = Z - Z.max(axis=1, keepdims=True)
    cross_entropy = np.log(np.exp(Z).sum(axis=1)) - (Y[train] * Z).sum(axis=1)
    return cross_entropy.mean() + 2.5e-4 * (W[0] ** 2).sum()


@gm.jit
def adam_step(W, mean, square, kept, rate):
    value, gradients = gm.value_and_grad(loss)(W, kept)
    mean = [0.9 * m + 0.1 * g for m, g in zip(mean, gradients, strict=True)]
    square = [0.999 * s + 0.001 * g**2 for s, g in zip(square, gradients, strict=True)]
    W = [w - rate * m / (np.sqrt(s) + 1e-8) for w, m, s in zip(W, mean, square, strict=True)]
    return value, W, mean, square


rng = np.random.default_rng(0)
shapes = (X.shape[1], 32), (32, Y.shape[1])
W = [rng.normal(0, (2 / sum(shape)) ** 0.5, shape).astype(np.float32) for shape in shapes]
mean, square = ([np.zeros_like(w) for w in W] for _ in range(2))
for step in range(1, 201):
    dropout = 2 * (rng.random((n, 32)) < 0.5).astype(np.float32)
    rate = 0.01 * (1 - 0.999**step) ** 0.5 / (1 - 0.9**step)
    value, W, mean, square = adam_step(W, mean, square, dropout, rate)
    if step % 50 == 0:
        print(f"step {step}: loss {float(value):.3f}")

predicted = gm.jit(scores)(W, 1.0).to_numpy().argmax(axis=1)
accuracy = (predicted[test] == labels[test]).mean()
print(f"Test accuracy: {accuracy:.1%}")
assert accuracy > 0.78
