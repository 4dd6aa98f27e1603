import pytest

from galley_mlir.arrays import dispatch, evaluation, traces, tracing
from tests.arrays.interpreter import interpret


def forget_traces():
    tracing._traced_einsum.cache_clear()
    dispatch._traced.cache_clear()


@pytest.fixture(scope="module")
def interpreted():
    """Programs run on dense arrays, so that thousands are checked without compiling any."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (evaluation, traces):
            patch.setattr(module, "run", interpret)
        forget_traces()
        yield
    forget_traces()
