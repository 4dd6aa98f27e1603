import pytest

from galley_mlir.io import table


@pytest.fixture(params=["small", "large"])
def any_size(request, monkeypatch):
    """Runs a test again with the reader that only large files get."""
    if request.param == "large":
        monkeypatch.setattr(table, "WORTH_COMPILING", 0)
