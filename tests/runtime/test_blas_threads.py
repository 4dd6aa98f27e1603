"""`threads` binds BLAS only if threadpoolctl knows the library that NumPy came with."""

import numpy as np
import pytest

from galley_mlir.runtime import blas_threads


def test_numpys_blas_is_found():
    name = np.show_config("dicts")["Build Dependencies"]["blas"]["name"]
    if "openblas" not in name:
        pytest.skip(f"NumPy is built with {name}")
    assert "openblas" in [x.internal_api for x in blas_threads._libraries(False)]
