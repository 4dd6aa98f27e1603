"""A quick search of a block for ids that start with a needless zero or a plus sign."""

from __future__ import annotations

import re

import numpy as np

from galley_mlir.io.text.arrow import as_strings, contains
from galley_mlir.io.text.dialect import Dialect


def may_have_padded_ids(block: bytes, dialect: Dialect, last_position: int) -> bool:
    """Whether a column up to that position may hold a padded id. It errs only towards True."""
    if not _has_padded_word(block, dialect.usual_gap):
        return False
    gap = re.escape(dialect.delimiter) if dialect.delimiter else r" \t"
    parting = f"[{gap}]" if dialect.delimiter else f"[{gap}]+"
    field = rf'( *"[^\r\n]*" *|[^{gap}\r\n]*){parting}'
    pattern = rf'(^|[\r\n])[ \t]*({field}){{0,{min(last_position, 999)}}}[ \t"]*[0+]\d'
    return bool(contains(as_strings([block]), pattern)[0])


def _has_padded_word(block: bytes, gap: str) -> bool:
    """Whether `0` or `+` stands before a digit, and after white space, a quote or the gap."""
    if re.match(rb"[0+]\d", block):
        return True
    text = np.frombuffer(block, np.uint8)
    before, first, second = text[:-2], text[1:-1], text[2:]
    found, mask = first == ord("0"), np.empty(len(first), bool)
    has_plus = b"+" in block
    if has_plus:
        found |= np.equal(first, ord("+"), out=mask)
    # White space and quotes come before `+` and `,` in ASCII, and one comparison is the quickest.
    if gap <= " " or (gap == "," and not has_plus):
        found &= np.less_equal(before, max(ord(gap), ord('"')), out=mask)
        found &= np.greater_equal(second, ord("0"), out=mask)
    else:
        found &= (before <= ord('"')) | (before == ord(gap))
        found &= second - np.uint8(ord("0")) < 10
    return bool(found.any())
