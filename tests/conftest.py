import os
import signal
import tempfile
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import HealthCheck, settings

from galley_mlir.runtime.jit import compiler
from galley_mlir.runtime.kept import entry

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Plans must not depend on the caches of the machine that runs the tests.
os.environ["GALLEY_MLIR_TARGET"] = "core_cache=512K,shared_cache=32M"

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_configure(config):
    """Kernels go to an empty cache that xdist's workers and child processes inherit."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="galley-kernels-", ignore_cleanup_errors=True)
        config.add_cleanup(cache.cleanup)
        os.environ["GALLEY_MLIR_CACHE_DIR"] = cache.name


@pytest.fixture(scope="session", autouse=True)
def interruptible():
    """A shell starts a background job with Ctrl-C ignored, which would hang the tests of it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def own_plans(request):
    """A test finds no other test's plans on disk, since many move the optimizers' thresholds."""
    own = request.node.nodeid.encode()
    with patch.object(entry, "_environment", lambda real=entry._environment: real() + own):
        yield


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data. Absent by default is a skip; absent when named is a failure."""
    named = os.environ.get("GALLEY_MLIR_DATA")
    if named:
        if not Path(named).is_dir():
            pytest.fail(f"GALLEY_MLIR_DATA names {named}, which is not a folder")
        return Path(named)
    if not DEFAULT_DATA.is_dir():
        pytest.skip("no data in ../shared/data; set GALLEY_MLIR_DATA to its folder")
    return DEFAULT_DATA


@pytest.fixture
def new_kernels(monkeypatch):
    """Call it to get a list of the kernels that the process lacks from then on."""

    def watch():
        forms, build = [], compiler._build_kernel
        monkeypatch.setattr(compiler, "_build_kernel", lambda x: forms.append(x) or build(x))
        return forms

    return watch
