"""The dict of attributes that NetworkX writes after each edge: `0 1 {'weight': 2.5}`."""

from __future__ import annotations

import ast
import re

from galley_mlir.threadsafe import PYTHONS_PARSER

_ATTRIBUTES = r"""\{(\s*|['"\d(].*:.*)\}$"""
"""A pattern for the dict at the end of a line."""

LONE_WEIGHT = r"^\{'weight': (?:np\.\w+\()?([-+.\w]+)\)?\}$"
"""A pattern for the commonest dict, which is read without parsing it."""

WEIGHT = "weight"
MISSING_WEIGHT = "1"
"""As in NetworkX, an edge without a weight counts as 1."""


def split_attributes(text: str) -> tuple[str, str]:
    """A line's text before the dict, and the dict, which is empty if there is none."""
    found = re.search(_ATTRIBUTES, text) if text.endswith("}") else None
    return (text[: found.start()], found[0]) if found else (text, "")


def parse_attributes(text: str) -> dict[str, str] | None:
    """Each value as a cell would hold it, or None for what is no dict. Nothing is evaluated.

    `ast.literal_eval` would refuse `np.float64(2.5)`, `inf` and the objects under other keys.
    """
    try:
        with PYTHONS_PARSER:
            tree = ast.parse(re.sub(r"(?<=: )<[^<>]*>(?=[,}])", "...", text), mode="eval").body
        if not isinstance(tree, ast.Dict):
            return None
        pairs = zip(tree.keys, tree.values, strict=True)
        return {_as_cell(key): _as_cell(value) for key, value in pairs if key is not None}
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def _as_cell(node: ast.expr) -> str:
    match node:
        case ast.Constant(value):
            return str(value)
        case ast.Call(ast.Attribute(ast.Name("np")) | ast.Name("Decimal"), [number]):
            return _as_cell(number)
        case ast.Attribute(ast.Name("np"), "True_" | "False_" as truth):
            return truth.rstrip("_")
    return ast.unparse(node)
