import pytest

from galley_mlir.io.text import table


@pytest.fixture(params=["small", "large"])
def any_size(request, monkeypatch):
    """Runs a test again with the reader that only large files get."""
    if request.param == "large":
        monkeypatch.setattr(table, "WORTH_COMPILING", 0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "edges.csv"


@pytest.fixture
def written(tmp_path):
    """Call it with text to get a file that holds it."""

    def write(text, name="edges.txt"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write
