"""Prints the oldest Python that pyproject.toml allows, then each dependency pinned to its floor."""

import re
import sys
import tomllib
from pathlib import Path

EXTRAS = ("duckdb", "dask")
"""Those that users install. The tools of the other extras may have any version that fits."""


def pinned(requirement: str) -> str:
    found = re.fullmatch(r"([^<>=!~;]*)[>=~]=\s*([\w.]+)(?:,[^;]*)?(;.*)?", requirement)
    if found is None:
        sys.exit(f"pyproject.toml gives {requirement!r} no floor. Write it as NAME>=VERSION.")
    name, floor, marker = found.groups("")
    return f"{name}=={floor}{marker}"


def main() -> None:
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    extras = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
    print(pinned(project["requires-python"]).replace("==", "python"))
    print(*map(pinned, project["dependencies"] + extras), sep="\n")


if __name__ == "__main__":
    main()
