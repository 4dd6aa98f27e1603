"""Logistic regression over the star join of TPC-H, with random labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.workloads import tpch
from benchmarks.workloads.gradients import autograd
from benchmarks.workloads.gradients.autograd import Loss, Losses
from benchmarks.workloads.gradients.objective import Objective
from benchmarks.workloads.libraries import pytorch, to_pytorch
from benchmarks.workloads.tpch_tables import side_by_side

LOSS = f"""
{tpch.STAR_JOIN}
z[i] = sum[j](X[i,j] * theta[j])
loss = sum[i](log1p(exp(z[i])) - y[i] * z[i])
"""
_BLOCK = 2**14
_COMPILED_BLOCK = 2**17


def logistic(scale: float = 1) -> Objective:
    """Its peers join the tables in each call."""
    inputs = {
        name: x.astype(np.float32) for name, x in tpch.star_join("logistic", scale).tensors.items()
    }
    theta = inputs.pop("theta").to_numpy()
    y = np.random.default_rng(0).integers(0, 2, inputs["L"].shape[0]).astype(np.float32)
    return Objective(LOSS, {"theta": theta}, inputs | {"y": y}, partial(_joining_first, scale, y))


def joined_beforehand(objective: Objective, scale: float) -> Objective:
    """The same, with peers that are given the join."""
    return replace(objective, formulations=partial(_given_join, scale, objective.constants["y"]))


def factorised(objective: Objective, scale: float) -> Objective:
    """The same, with peers that multiply each table by `theta` and join only the products."""
    return replace(objective, formulations=partial(_factorised, scale, objective.constants["y"]))


def _joining_first(scale: float, y: Any) -> Losses:
    tables, keys = _tables(scale)

    def loss(theta: Any, y: Any, *keys: Any) -> Any:
        joined = _join(tables, keys)
        return _log_loss(sum(_product(theta, *table) for table in joined), y)

    return _in_blocks(loss, to_pytorch(y), *keys)


def _given_join(scale: float, y: Any) -> Losses:
    columns, values = (pytorch().cat(x, 1) for x in zip(*_join(*_tables(scale)), strict=True))

    def loss(theta: Any, y: Any, columns: Any, values: Any) -> Any:
        return _log_loss(_product(theta, columns, values), y)

    return _in_blocks(loss, to_pytorch(y), columns, values)


def _factorised(scale: float, y: Any) -> Losses:
    (tables, keys), labels = _tables(scale), to_pytorch(y)

    def loss(theta: Any) -> Any:
        pushed = zip((_product(theta, *table) for table in tables), keys, strict=True)
        return _log_loss(sum(product.index_select(0, key) for product, key in pushed), labels)

    yield "gathers", loss


def _tables(scale: float) -> tuple[list[Any], list[Any]]:
    """The columns and values of each table, and the row of each that a line item joins."""
    tables = side_by_side(scale, "supplier", "part", "orders", "customer")
    features = [(to_pytorch(x.columns), to_pytorch(x.values).float()) for x in tables]
    return features, [to_pytorch(x.key) for x in tables]


def _join(tables: Sequence[Any], keys: Sequence[Any]) -> list[Any]:
    joined = zip(tables, keys, strict=True)
    return [[x.index_select(0, key) for x in table] for table, key in joined]


def _product(theta: Any, columns: Any, values: Any) -> Any:
    """A CSR matrix would be transposed in each backward pass, which is far slower."""
    return (theta.index_select(0, columns.flatten()).view_as(values) * values).sum(1)


def _log_loss(z: Any, y: Any) -> Any:
    """`torch.compile` follows an import, but warns of the cache around `pytorch`."""
    import torch

    return torch.nn.functional.binary_cross_entropy_with_logits(z, y, reduction="sum")


def _in_blocks(loss: Loss, *by_item: Any) -> Losses:
    """Blocks of line items stay in the caches, and keep the float32 sums short."""

    def total(loss: Loss, size: int) -> Loss:
        blocks = list(zip(*(x.split(size) for x in by_item), strict=True))
        return lambda theta: sum(loss(theta, *block) for block in blocks)

    yield "gathers in blocks", total(loss, _BLOCK)
    for name, fused in autograd.compiled(loss):
        yield name, total(fused, _COMPILED_BLOCK)
