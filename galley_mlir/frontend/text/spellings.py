"""Matches the names that a caller gives with those in a program, as Python matches identifiers.

Python turns a micro sign in a keyword into the Greek letter mu (Unicode's NFKC), but leaves one in
a string alone. So a name can arrive in several spellings. An exact match always wins.
"""

from __future__ import annotations

import functools
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

from galley_mlir.errors import ProgramError


def own_spelling(given: Any, names: Collection[str]) -> Any:
    """The one of `names` that `given` spells, or else `given` itself."""
    if not isinstance(given, str) or given in names:
        return given
    normal = unicodedata.normalize("NFKC", given)
    alike = [name for name in names if unicodedata.normalize("NFKC", name) == normal]
    if len(alike) > 1:
        raise ProgramError(
            f"{given!a} could mean {' or '.join(map(ascii, alike))}, which are one name to "
            "Python. Rename one of them in the program."
        )
    return alike[0] if alike else given


def respelt(given: Mapping[Any, Any], names: tuple[str, ...]) -> Mapping[Any, Any]:
    """The mapping with its keys spelt as in `names`. It is the same object if they all are."""
    if all(name in given for name in names):
        return given
    changes = _changes(tuple(given), names)
    return {changes.get(key, key): given[key] for key in given} if changes else given


@functools.lru_cache(maxsize=256)
def _changes(keys: tuple[Any, ...], names: tuple[str, ...]) -> dict[str, str]:
    """The name for each key that is another spelling of a name that no key has exactly."""
    missing = [name for name in names if name not in keys]
    found: dict[str, str] = {}
    for key in keys:
        name = key if key in names else own_spelling(key, missing)
        if name != key and found.setdefault(name, key) != key:
            raise ProgramError(
                f"{found[name]!a} and {key!a} are two spellings of the name {name!r}. Give one."
            )
    return {key: name for name, key in found.items()}
