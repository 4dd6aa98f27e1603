"""Runs a test's code in a new interpreter, for what a process does only once or may not survive."""

import json
import os
import subprocess
import sys
import textwrap

import pytest

PRELUDE = """
import json, os, sys
import numpy as np
import galley_mlir as gm
from galley_mlir.runtime.counters import COUNTERS

def report(**facts):
    print(json.dumps(facts), flush=True)

def random_tensor(shape, entries, seed=0):
    rng = np.random.default_rng(seed)
    coords = [rng.integers(0, extent, entries) for extent in shape]
    return gm.from_coords(coords, rng.uniform(1, 2, entries), shape)

def resident(field="VmRSS"):
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith(field))

def growth_during(work):
    "What `work` returns, and how far resident memory rose above its level at the start."
    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")
    before = resident()
    return work(), resident("VmHWM") - before
"""

measures_memory = pytest.mark.skipif(
    not os.access("/proc/self/clear_refs", os.W_OK), reason="needs Linux's record of peak memory"
)


def start(code, *arguments, cache=None):
    environment = os.environ | ({"GALLEY_MLIR_CACHE_DIR": str(cache)} if cache else {})
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code), *map(str, arguments)]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process, status=0):
    """What the process reported, as one dict."""
    try:
        output, errors = process.communicate(timeout=120)
    finally:
        process.kill()
    assert process.returncode == status, errors
    return {key: value for line in output.splitlines() for key, value in json.loads(line).items()}


def run(code, *arguments, cache=None):
    return finish(start(code, *arguments, cache=cache))
