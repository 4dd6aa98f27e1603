"""The machine is detected from made-up descriptions, and the environment overrides it."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir import target
from galley_mlir.runtime.jit import llvm
from galley_mlir.target import Target, cpu

K, M = 2**10, 2**20


@pytest.fixture
def override(monkeypatch):
    """Call it with a value of GALLEY_MLIR_TARGET."""

    def use(text):
        monkeypatch.setenv("GALLEY_MLIR_TARGET", text)
        target.host.cache_clear()

    yield use
    target.host.cache_clear()


LINUX = {
    "three levels": ([(1, "48K"), (1, "32K"), (2, "1280K"), (3, "24576K")], 1280 * K, 24 * M),
    "a whole socket": ([(2, "4096K"), (3, "491520K")], 2 * M, 64 * M),
    "tiny": ([(2, "64K"), (3, "1M")], 256 * K, 8 * M),
    "no third level": ([(1, "64K"), (2, "1024K")], M, 32 * M),
    "no size": ([(2, None), (3, "16384K")], 512 * K, 16 * M),
    "damaged": ([("two", "1024K"), (2, "0K"), (3, "é")], 512 * K, 32 * M),
    "nothing": ([], 512 * K, 32 * M),
}


@pytest.mark.parametrize("case", LINUX)
def test_caches_on_linux(tmp_path, monkeypatch, case):
    caches, *sizes = LINUX[case]
    for number, (level, size) in enumerate(caches):
        folder = tmp_path / "cache" / f"index{number}"
        folder.mkdir(parents=True)
        (folder / "level").write_text(f"{level}\n")
        if size:
            (folder / "size").write_text(f"{size}\n", encoding="utf-8")
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(cpu, "_SYSFS", tmp_path / "cache")
    assert target.detect() == Target(*sizes, cpu.vector_bytes())


MACOS = {
    "Apple": ({"hw.perflevel0.l2cachesize": 12 * M, "hw.perflevel0.cpusperl2": 6}, 2 * M, 12 * M),
    "Intel": ({"hw.l2cachesize": 256 * K, "hw.l3cachesize": 16 * M}, 256 * K, 16 * M),
    "nothing": ({}, 512 * K, 32 * M),
}


@pytest.mark.parametrize("case", MACOS)
def test_caches_on_macos(monkeypatch, case):
    values, *sizes = MACOS[case]
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(cpu, "_sysctl", lambda name: values.get(name, 0))
    assert target.detect() == Target(*sizes, cpu.vector_bytes())


def test_the_vector_width_is_the_one_that_llvm_compiles_for():
    features = llvm.host()[2].split(b",")
    assert target.detect().has_masks == (b"+avx512f" in features)
    assert (target.detect().vector_bytes >= 32) == (b"+avx2" in features)


def test_the_thresholds_of_the_default_target():
    assert (Target().near_entries, Target().far_entries) == (2**17, 2**21)


def test_the_environment_overrides_what_it_names_and_is_not_clamped(override):
    override("shared_cache=1G, vector_bytes=64")
    assert target.host() == Target(target.detect().core_cache, 2**30, 64)
    override("")
    assert target.host() == target.detect()


@pytest.mark.parametrize("text", ["512K", "l2=512K", "core_cache=0", "core_cache=1.5M"])
def test_a_bad_override_is_refused(override, text):
    override(f"shared_cache=8M,{text}")
    with pytest.raises(gm.ProgramError, match=f"GALLEY_MLIR_TARGET cannot have '{text}'"):
        gm.run("unseen = sum[i](x[i] * x[i])", {"x": np.ones(7)})


@pytest.mark.parametrize(("cache", "prefetches"), [("16K", True), ("512K", False)])
def test_a_plan_follows_the_cache(override, cache, prefetches):
    override(f"core_cache={cache}")
    tensors = {"A": sp.random_array((2000, 2000), density=0.01, format="csr", rng=0)}
    tensors["X"] = np.ones((2000, 16))
    program = gm.compile(f"Y{cache}[i,k] = sum[j](A[i,j] * X[j,k])", tensors)
    assert ("prefetch = [1]" in program.mlir) == prefetches
