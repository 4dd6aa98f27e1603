"""The thread count and the memory budget follow control groups, here in made-up trees."""

import math
import os

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.backends.options import parse_options
from galley_mlir.storage.memory import available_memory
from galley_mlir.target import cgroups


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """Call it with the lines of /proc/self/cgroup, and the files under /sys/fs/cgroup."""

    def forget():
        cgroups.cpu_quota.cache_clear()
        cgroups._memory_folders.cache_clear()

    def make(membership, files):
        monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
        monkeypatch.setattr(cgroups, "_MOUNT", tmp_path / "mount")
        if membership is not None:
            (tmp_path / "membership").write_text(f"3:pids:/other\n{membership}\n")
        for name, text in files.items():
            path = tmp_path / "mount" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n")
        forget()

    yield make
    forget()


def quota_v1(folder, time):
    return {f"{folder}/cpu.cfs_quota_us": time, f"{folder}/cpu.cfs_period_us": 100}


CPU = {
    "own": ("0::/a/b", {"a/cpu.max": "max 100", "a/b/cpu.max": "250 100"}, 3),
    "enclosing": ("0::/a/b", {"cpu.max": "8 1", "a/cpu.max": "2 1", "a/b/cpu.max": "4 1"}, 2),
    "a sibling's": ("0::/a", {"a/cpu.max": "max 100", "other/cpu.max": "1 1"}, math.inf),
    "a colon in the path": ("0::/a:b", {"a:b/cpu.max": "5 100"}, 1),
    "no membership": (None, {"cpu.max": "300 100"}, 3),
    "damaged": ("nonsense\n0::/a", {"a/cpu.max": "1 0", "cpu.max": "7"}, math.inf),
    "no groups": (None, {}, math.inf),
    "version 1": ("2:cpu:/a/b", quota_v1("cpu/a", 200) | quota_v1("cpu/a/b", -1), 2),
    "mounted together": ("2:cpu,cpuacct:/a", quota_v1("cpu,cpuacct/a", 500), 5),
    "a container": (
        "2:cpu,cpuacct:/docker/f00/a",
        quota_v1("cpu", 400) | quota_v1("cpu/a", 300),
        3,
    ),
}


@pytest.mark.parametrize("case", CPU)
def test_the_least_cpu_quota_bounds_the_threads(tree, monkeypatch, case):
    membership, files, cores = CPU[case]
    tree(membership, files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert parse_options().threads == min(cores, 64)


def group(folder, most, high, used):
    files = {"memory.max": most, "memory.high": high, "memory.current": used}
    return {f"{folder}/{name}": text for name, text in files.items()}


MEMORY = {
    "high": ("0::/a", group("a", "max", 900, 100), 800),
    "high below max": ("0::/a", group("a", 1000, 900, 100), 800),
    "max below high": ("0::/a", group("a", 500, 900, 100), 400),
    "above high": ("0::/a", group("a", "max", 900, 950), 0),
    "enclosing": ("0::/a/b", group("a", "max", 900, 700) | group("a/b", 500, "max", 100), 200),
    "page cache": (
        "0::/a",
        group("a", 1000, "max", 700) | {"a/memory.stat": "anon 500\ninactive_file 200"},
        500,
    ),
    "version 1": (
        "4:cpu,memory:/a/b",
        {
            "memory/a/memory.limit_in_bytes": 1000,
            "memory/a/memory.usage_in_bytes": 700,
            "memory/a/memory.stat": "active_file 5\ntotal_active_file 200",
            "memory/a/b/memory.limit_in_bytes": 2**63 - 4096,
        },
        500,
    ),
}


@pytest.mark.parametrize("case", MEMORY)
def test_the_least_room_bounds_the_memory(tree, case):
    membership, files, room = MEMORY[case]
    tree(membership, files)
    assert available_memory() == room


def test_a_result_above_memory_high_is_refused(tree):
    tree("0::/a", group("a", "max", 50_000_000, 0))
    with pytest.raises(gm.MemoryLimitError, match="only 45 MB of memory is available"):
        gm.run("C[i,j] = u[i] * u[j]", {"u": np.arange(4000.0)})
