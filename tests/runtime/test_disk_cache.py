import hashlib
import os
import signal
import stat
import sys

import pytest

from galley_mlir.runtime.jit import disk_cache
from tests.runtime import processes

SPMV = """
n = int(sys.argv[1])
A, x = random_tensor((n, n), 5 * n), np.arange(n) / n
y = gm.run("y[i] = sum[j](A[i,j] * x[j])", {"A": A, "x": x})
np.testing.assert_allclose(y.to_numpy(), A.to_numpy() @ x)
report(compiled=COUNTERS.kernels_compiled, loaded=COUNTERS.kernels_loaded)
report(imported=[name for name in ("mlir", "galley_passes.pipeline") if name in sys.modules])
"""

# Past the limit a write fails, as on a full disk, unless the signal is left to kill the process.
LIMIT_FILE_SIZE = """
import resource, signal
sys.dont_write_bytecode = True
signal.signal(signal.SIGXFSZ, signal.{})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
"""


def files(folder):
    """All but the plans, which `test_kept_plans` sees to."""
    return sorted(path for path in folder.rglob("*") if path.is_file() and path.suffix != ".plan")


def key_of(text):
    return hashlib.sha256(str(text).encode()).hexdigest()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GALLEY_MLIR_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_four_processes_fill_one_cache_and_the_next_needs_no_mlir(cache):
    racing = [processes.start(SPMV, 300) for _ in range(4)]
    assert sum(processes.finish(process)["compiled"] for process in racing) >= 1
    assert [path.suffix for path in files(cache)] == [".kernel"]
    assert processes.run(SPMV, 310) == {"compiled": 0, "loaded": 1, "imported": []}


def test_a_killed_write_and_a_truncated_entry_each_cost_a_recompile(cache):
    killed = processes.start(LIMIT_FILE_SIZE.format("SIG_DFL") + SPMV, 300)
    processes.finish(killed, -signal.SIGXFSZ)
    (partial,) = files(cache)
    assert partial.stat().st_size == 100
    os.utime(partial, (0, 0))

    assert processes.run(SPMV, 300)["compiled"] == 1
    (entry,) = files(cache)
    size = entry.stat().st_size
    os.truncate(entry, size // 2)

    assert processes.run(SPMV, 300)["compiled"] == 1
    assert entry.stat().st_size == size


def test_a_full_disk_is_no_error_and_is_left_clean(cache):
    assert processes.run(LIMIT_FILE_SIZE.format("SIG_IGN") + SPMV, 300)["compiled"] == 1
    assert not [path for path in cache.rglob("*") if path.is_file()]


def test_a_folder_that_cannot_be_made_is_no_error(cache):
    cache.write_text("a file")
    assert processes.run(SPMV, 300, cache=cache / "below")["compiled"] == 1
    assert disk_cache.usage() == (0, 0)
    disk_cache.clear()
    assert cache.read_text() == "a file"


def test_a_read_only_cache_is_still_read(cache, monkeypatch):
    disk_cache.write(key_of(0), b"code")

    def refuse(*args, **kwargs):
        raise PermissionError  # a mode would not stop root

    for name in ("mkdir", "replace", "utime", "unlink"):
        monkeypatch.setattr(os, name, refuse)
    disk_cache.write(key_of(1), b"more code")
    assert (disk_cache.read(key_of(0)), disk_cache.read(key_of(1))) == (b"code", None)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-1] + b"?"),
        lambda path: path.write_bytes(path.read_bytes() + b"\0"),
        lambda path: path.chmod(0o666),
        lambda path: (path.unlink(), os.mkfifo(path)),
    ],
    ids=["empty", "changed", "longer", "writable by others", "a pipe"],
)
def test_a_damaged_entry_is_a_miss_and_is_replaced(cache, damage):
    disk_cache.write(key_of(0), b"code")
    damage(*files(cache))
    assert disk_cache.read(key_of(0)) is None
    disk_cache.write(key_of(0), b"code")
    assert disk_cache.read(key_of(0)) == b"code"


def test_an_entry_under_another_name_is_a_miss(cache):
    disk_cache.write(key_of(0), b"one kernel")
    disk_cache.write(key_of(1), b"another")
    first, second = files(cache)
    first.replace(second)
    assert disk_cache.read(key_of(0)) is disk_cache.read(key_of(1)) is None


def test_the_cache_is_private(cache):
    disk_cache.write(key_of(0), b"code")
    assert {stat.S_IMODE(path.stat().st_mode) & 0o077 for path in (cache, *cache.rglob("*"))} == {0}


def test_the_default_folder_is_the_systems(monkeypatch, tmp_path):
    monkeypatch.delenv("GALLEY_MLIR_CACHE_DIR")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    monkeypatch.setattr(sys, "platform", "linux")
    assert disk_cache.cache_directory() == tmp_path / ".cache" / "galley_mlir"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "moved"))
    assert disk_cache.cache_directory() == tmp_path / "moved" / "galley_mlir"
    monkeypatch.setattr(sys, "platform", "darwin")
    assert disk_cache.cache_directory() == tmp_path / "Library" / "Caches" / "galley_mlir"


def test_plans_have_a_bound_of_their_own(cache, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_PLAN_BYTES", 256 * 3 * 4096)
    disk_cache.write("00" + key_of("kernel"), b"code")
    for number in range(10):
        disk_cache.write("00" + key_of(number), b"plan", disk_cache.PLANS)
    assert sorted(path.suffix for path in cache.glob("*/*")) == [".kernel", *[".plan"] * 3]
    assert disk_cache.usage()[0] == 4
    disk_cache.clear()
    assert not list(cache.iterdir())


def test_the_size_is_bounded(cache, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 300_000)
    for number in range(1000):
        disk_cache.write(key_of(number), bytes(1000))
    assert 200_000 < sum(path.stat().st_size for path in files(cache)) <= 300_000


def test_the_entry_unused_for_longest_goes_first(cache, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 256 * 2500)
    used, unused, new = ("00" + key_of(number) for number in range(3))
    for key in (used, unused):
        disk_cache.write(key, bytes(1000))
    for path in files(cache):
        os.utime(path, (0, 0))
    disk_cache.read(used)
    disk_cache.write(new, bytes(1000))
    assert [disk_cache.has(key) for key in (used, unused, new)] == [True, False, True]


def test_clearing_spares_other_files(cache):
    disk_cache.write(key_of(0), b"code")
    (cache / "notes.txt").write_text("mine")
    disk_cache.clear()
    assert list(cache.iterdir()) == [cache / "notes.txt"]


def test_explain_tells_where_each_kernel_came_from(cache):
    """The second kernel compiles while the first does, and is ready before it is needed."""
    code = """
    tensors = {"A": random_tensor((300, 300), 1500)}
    for call in ("first", "second"):
        explained = gm.explain("s = sum[i](sqrt(sum[j](A[i,j])))", tensors, analyze=True)
        report(**{call: [step["actual"]["cache"] for step in explained.to_dict()["steps"]]})
    """
    assert processes.run(code) == {"first": ["miss"] * 2, "second": ["memory"] * 2}
    assert processes.run(code) == {"first": ["disk"] * 2, "second": ["memory"] * 2}


def test_a_first_call_from_the_cache_imports_nothing_of_ours(cache):
    watched = f"before = set(sys.modules){SPMV}report(new=sorted(set(sys.modules) - before))"
    processes.run(SPMV, 300)
    assert not [name for name in processes.run(watched, 300)["new"] if name.startswith("galley")]
