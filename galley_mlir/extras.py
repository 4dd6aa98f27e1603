"""The optional extras, and the error that says how to install one."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import json
from pathlib import Path
from urllib.parse import urlparse

from galley_mlir.errors import MissingExtraError

_MODULES = {"duckdb": ("duckdb",), "dask": ("dask", "distributed"), "torch": ("torch",)}


def require_extra(extra: str, user: str) -> None:
    """Raise a `BackendError` unless the extra, which `user` needs, is installed."""
    if any(importlib.util.find_spec(module) is None for module in _MODULES[extra]):
        checkout = _checkout()
        run = "Run" if checkout else "In a checkout of galley-mlir, run"
        editable = "-e " if checkout == Path(__file__).parents[1] else ""
        raise MissingExtraError(
            f"{user} needs the {extra} extra. {run}: "
            f'pip install {editable}"{checkout or "."}[{extra}]"'
        )


def _checkout() -> Path | None:
    """The folder that this package runs from, or else the one that pip installed it from."""
    from urllib.request import url2pathname

    folders = [Path(__file__).parents[1]]
    try:
        origin = importlib.metadata.distribution("galley-mlir").read_text("direct_url.json")
        url = urlparse(json.loads(origin or "")["url"])
        if url.scheme == "file":
            folders.append(Path(url2pathname(url.path)))
    except (ImportError, ValueError, KeyError):
        pass
    return next((folder for folder in folders if (folder / "passes/galley_passes").is_dir()), None)
