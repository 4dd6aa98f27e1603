import pytest

from galley_mlir.arrays import computing, tracing
from tests.arrays.interpreter import Interpreter


@pytest.fixture(scope="module")
def interpreted():
    """Programs run on dense arrays, so that thousands are checked without compiling any."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (computing, tracing):
            patch.setattr(module, "executable_for", Interpreter)
        tracing._traced_einsum.cache_clear()
        yield
    tracing._traced_einsum.cache_clear()
