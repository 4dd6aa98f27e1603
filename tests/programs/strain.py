"""Makes small inputs take the paths that otherwise only large ones do.

Costs, thresholds and estimates only choose among plans, so any values must give the same answer.
"""

import math
from contextlib import ExitStack, contextmanager
from importlib import import_module
from random import Random
from unittest.mock import patch

from galley_mlir import target
from galley_mlir.backends.mlir import fusing
from galley_mlir.backends.mlir.replay import shelf
from galley_mlir.backends.mlir.slicing import chains, stream
from galley_mlir.driver.gathers import look_up_gathers
from galley_mlir.driver.loops import changes_course, entry
from galley_mlir.frontend import derived
from galley_mlir.logical import costs as cost
from galley_mlir.logical.accuracy import checks, guard
from galley_mlir.logical.analysis import background, catalog
from galley_mlir.logical.layering import survey
from galley_mlir.logical.rules import push_masks as mask
from galley_mlir.logical.search import planner
from galley_mlir.physical import costs, fusion, reuse_operand
from galley_mlir.physical.schedule import (
    formats,
    hints,
    loop_order,
    protocols,
    same_pattern,
    sizes,
    sweeps,
)
from galley_mlir.runtime import traits
from galley_mlir.runtime.launch import costs as launch_costs
from galley_mlir.runtime.launch import sparse_result, workspaces
from galley_mlir.runtime.tapes.player import player
from galley_mlir.stats.chain import ChainEstimator
from galley_mlir.storage import shared_levels

layer = import_module("galley_mlir.logical.layering.layer")  # its function hides it in the package

_LOOKUP_COSTS = (
    (),
    ("SEARCH_STEP",),
    ("LOOP_START", "SCATTER_ENTRY", "SCATTERED_READ"),
    ("TABLE_START", "BYTEMAP_TABLE_ENTRY", "BYTEMAP_READ"),
    ("TABLE_START", "HASH_TABLE_ENTRY", "HASH_READ"),
)
_CACHES = ((512 << 10, 32 << 20), (512 << 10, 32 << 20), (64, 4096), (8, 64))


class SkewedEstimator(ChainEstimator):
    """Wrong by a factor. No plan is cached for it, since each is a new object."""

    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def estimate(self, stats):
        return super().estimate(stats) * self.factor


@contextmanager
def expanding(seed):
    """Makes the logical optimizer multiply small sums out, and redo them by a random method."""
    random = Random(seed)
    methods = random.sample(guard.LATER_METHODS, random.choice((0, 1, 1, 2, 3)))
    changes = [
        *((cost, name, getattr(cost, name) * 1e4) for name in ("_POINT", "_VECTOR_SHARE")),
        (guard, "CHECKED_GAIN", random.choice((0.75, 1e3, 1e3))),
        (guard, "LATER_METHODS", tuple(methods)),
        (checks, "_MOST_FOR_ROWS", random.choice((0, 1e3))),
        (background, "DENSEST", 0.25),
        (mask, "_DENSEST_MASK", random.choice((0.1, 1))),
    ]
    with ExitStack() as stack:
        for change in changes:
            stack.enter_context(patch.object(*change))
        yield {"estimator": SkewedEstimator(1)}


@contextmanager
def hurried(seed):
    """Makes small and short loops work on their changes, and run from tapes."""
    random = Random(seed)
    changes = [
        (changes_course, "LEAST_ENTRIES", random.choice((0,) * 7 + (4096,))),
        (changes_course, "DENSE_ROOM", random.choice((0, 16, 16, 1000))),
        (changes_course, "PULL_ABOVE", random.choice((0, 0.1, 0.3, 2))),
        (changes_course, "MASKED_PULL_ABOVE", random.choice((0, 0.05, 0.2, 2))),
        (changes_course, "CROWDED_ABOVE", random.choice((0.1, 0.5, 2, 2))),
        (entry, "_LONG_VECTOR", random.choice((0, 2**15))),
        (entry, "_THIN", 2),
        (changes_course, "ALWAYS_PUSHED", random.choice((0, 0, 0, 2048))),
        (changes_course, "ALWAYS_SCANNED", random.choice((0, 0, 2**16))),
    ]
    if random.random() < 0.7:
        player(wait=True)
        changes += [(shelf, "PATIENCE", 1), (shelf, "WARM_RUNS", 0)]
    with ExitStack() as stack:
        for change in changes:
            stack.enter_context(patch.object(*change))
        yield {}


@contextmanager
def strained(seed):
    """Gives the options to run with, while each cost and threshold has a random value."""
    random = Random(seed)
    slowdown = random.choice((1, 1e4, 1e5, 1e5, 1e6, 1e8))
    changes = [
        (costs, name, value * slowdown * math.exp(random.uniform(-3, 3)))
        for name, value in vars(costs).items()
        if name.isupper() and isinstance(value, float) and name != "REUSE"
    ]
    free = ("TABLE_START", "CONVERSION_START", "VECTOR_CONVERSION_START")
    changes += [(costs, name, 0.0) for name in free if random.random() < 0.7]
    changes += [(costs, "MERGE_STEP", 1e3 * slowdown)] * (random.random() < 0.5)
    cheap = random.choice(_LOOKUP_COSTS)
    changes += [(costs, name, 0.0) for name in cheap]
    changes += [
        (formats, "_SMALL", 0),
        (formats, "DENSE_ABOVE", random.choice((0.25, 2, 2))),
        (formats, "ROWS_ABOVE", random.choice((0.05, 2))),
        (protocols, "SKEW", random.choice((0, 24))),
        (traits, "_LEAST_FOR_SPECIAL_CODE", random.choice((1, 1, 64))),
        (sparse_result, "_SLACK", 0),
        (launch_costs, "LEAST_SHARED", random.choice((0, 0, 2e6))),
        (launch_costs, "MERGED_ENTRY", 0),
        (derived, "VISITED_BELOW", 0),
        (derived, "SHORTEST_RANKED", 2),
        (derived, "RANKED_FROM", random.choice((0, 0, 2**20))),
        (survey, "LEAST_CELLS", 0),
        (survey, "LEAST_RATIO", 0),
        (look_up_gathers, "LEAST_ENTRIES", 1),
        (cost, "JOIN_QUERY", 0.0),
        (chains, "LARGE_BYTES", random.choice((0, 0, 2**26))),
        (stream, "BATCH_BYTES", random.choice((8, 128, 128, 1024))),
        (hints, "_MOST_UNPOLLED", random.choice((0, 2**26, 2**26))),
        (hints, "_MOST_TILED", random.choice((0, 256, 256))),
        (hints, "_PREFETCHED_ABOVE", 0),
        (hints, "_WHOLE_ABOVE", 0),
        (hints, "_WHOLE_ROWS", range(4, 129)),
        (hints, "_STREAMED_FIBER", 0),
        (hints, "_KEYS_A_WRITE", random.choice((0, math.inf))),
        (same_pattern, "_LEAST_ENTRIES", random.choice((0, 0, 2**20))),
        (same_pattern, "_LEAST_ALIGNED", random.choice((0, 0, 2**20))),
        (same_pattern, "_LEAST_DENSITY", 0),
        (hints, "_MOST_FORESEEN", random.choice((0, 2**20))),
        (hints, "_PADDED_LENGTHS", (0, math.inf)),
        (hints, "_RAGGED", 0),
        (formats, "_BYTES_A_WRITE", random.choice((0, 0, 64))),
        (sweeps, "_KEYS_A_WRITE", random.choice((0, 0, math.inf))),
        (sweeps, "_MOST_SCANNED", random.choice((0, 64))),
        (loop_order, "_SWEEP_DETOUR", random.choice((0, 3, math.inf, math.inf))),
        (workspaces, "_CANDIDATES", random.choice((0, 44))),
        (hints, "_LONG_FIBER", random.choice((0, 4))),
    ]
    if (fusing_random := Random(f"fusing {seed}")).random() < 0.6:
        changes += [
            (fusing, "LEAST_POINTS", 0),
            (fusion, "LEAST_GAIN", 0),
            (fusion, "_MOST_BLIND_WORK", math.inf),
            (fusion, "_BLOCK_COSTS", fusing_random.choice(((0.1, 0.1), (0.1, 1e30), (1e30, 1e30)))),
            (fusion, "_BLOCK_BYTES", 64),
            (reuse_operand, "LEAST_BYTES", 0),
        ]
    if Random(f"twins {seed}").random() < 0.5:
        changes.append((shared_levels, "LEAST_ENTRIES", 1))
    vector_bytes = 64 if random.random() < 0.5 else 32  # either code runs on any CPU
    machine = target.Target(*Random(f"caches {seed}").choice(_CACHES), vector_bytes)
    changes.append((target, "host", lambda: machine))
    if random.random() < 0.3:
        changes.append((sizes.Sizes, "fits_workspace", lambda *_: False))
    if random.random() < 0.6:
        changes += [
            (layer, "LEAST_KEPT", random.choice((0, 0, 2**24))),
            (layer, "LARGEST_FORMULA", random.choice((0, 48, 48))),
            (background, "DENSEST", 1),
            (background, "_LEAST_GAIN", random.choice((0, 0, 4))),
            (planner, "_WORTH_A_SPLIT", 0),
            (catalog, "CLEAR_GAIN", random.choice((0.85, 1e6, 1e6))),
        ]
    options = {"estimator": SkewedEstimator(random.choice((0, 0.05, 1, 1, 1, 20)))}
    with ExitStack() as stack:
        if random.random() < 0.5:
            stack.enter_context(expanding(seed))
        for change in changes:
            stack.enter_context(patch.object(*change))
        yield options
