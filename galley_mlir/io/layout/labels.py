"""What the labels in a header say about their columns."""

from __future__ import annotations

import enum
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple


class Role(enum.Enum):
    """What a label says that its column is."""

    WEIGHT = "the weight, whatever other columns there are"
    MEASURE = "an amount, which may serve as the weight"
    INDEX = "a data frame's row labels"
    SERIAL = "the row's own id, or that of a thing that the row is about"
    TIMESTAMP = "a moment"
    KEY = "an id, a category or a period, which may be a dimension but hardly a weight"


AMOUNTS = (Role.WEIGHT, Role.MEASURE)


class Ends(NamedTuple):
    """The positions of the columns that are labelled as an edge's source and target."""

    source: int
    target: int
    may_be_names: bool  # words like `start` are also names of nodes


_SUFFIX = r" ?(node|vertex)? ?(id|name|idx|index)?"
_ACTORS = (
    "user|customer|author|person|member|student|doc|document|sender|parent|head|caller|follower"
)
_OBJECTS = (
    "item|movie|product|book|song|artist|paper|word|term|tag|receiver|recipient|child|tail"
    "|callee|followee|friend"
)
_END_WORDS = (
    ("source|src", "target|tgt|dst|dest|destination"),
    ("from", "to"),
    ("start|origin", "end|dest|destination"),
    ("row", "col|column"),
    ("(node|vertex|id) ?[1a]", "(node|vertex|id) ?[2b]"),
)
_PLAIN_END_WORDS = 2  # so many of the first pairs are never names of nodes
_ANY_END_WORDS = tuple("|".join(side) for side in zip(*_END_WORDS, strict=True))
_PAIRS = ("a b", "i j", "p q", "r c", "s t", "u v", "x y", "left right")
_ROLES = {
    Role.INDEX: r"unnamed( \d+| level)*|(data ?frame |orig |original )?(index|idx|ix)"
    r"|(index )?level \d+|row ?(n|nr|no|num|number|names?)|rn",
    Role.SERIAL: r"(row|line|record|edge|link|obs|e)? ?(id|idx|index|key|nr|no)|row|uuid",
    Role.WEIGHT: r"(\w+ )?(weights?|wt)",
    Role.TIMESTAMP: r"(\w+ )*(time ?stamps?|ts|unix ?(ts|time)?|datetime|timeset)( \w+)*"
    r"|\w+ at|created|updated",
    Role.MEASURE: r"(\w+ )*(value|val|data|w|count|cnt|rating|star|score|cost|price|amount|qty"
    r"|quantity|distance|dist|length|capacity|flow|freq|frequency|strength|similarity|sign"
    r"|probability|prob|duration|volume|total|sum|mean)s?",
    Role.KEY: rf"(\w+ )+(id|key|code|type|date|year)|({_ACTORS}|{_OBJECTS}|node|vertex) ?(id)?"
    r"|type|label|kind|class|category|group|layer|relation|k|directed|is( \w+)+"
    r"|mode|axis|dim|slice|channel|context|time|t|date|year|month|week|day|hour|epoch|start|end|since",
}
_NOUNS = re.compile(
    r"(name|node|vertex|edge|first|second|subject|object|actor|film|player|team|winner|loser|home"
    r"|away|buyer|seller|supplier|client|employee|manager|company|firm|bank|account|owner|partner"
    r"|neighbou?r|citing|cited|page|site|url|host|ip|city|town|country|state|region|station|stop"
    r"|airport|airline|port|exporter|importer|gene|protein|drug|disease|compound|species|predator"
    r"|prey|cell|sample|feature|topic|token|course|school|store|shop|character|von|nach|quelle|ziel"
    r"|origen|destino|km|mile|meter|metre|kg|hour|minute|second|ms|byte|call|trip|visit|click|vote"
    r"|number|num|rate|ratio|size|percent|share|rank|level|affinity|correlation|confidence)s?"
)
"""Nouns that are common in headers, though they do not say what a column is for."""


def role_of(label: str) -> Role | None:
    """The role that the label names, or None if it says nothing."""
    words = _words(label)
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def is_index(label: str) -> bool:
    """Whether a column that comes first under this label holds row labels."""
    return label in ("", "#") or role_of(label) is Role.INDEX


def is_end(label: str) -> bool:
    """Whether the label is a word for a source or for a target."""
    return any(_positions(words, [_words(label)]) for words in _ANY_END_WORDS)


def find_ends(labels: Sequence[str]) -> Ends | None:
    """Where the labels name one source and one target. The plainest words come first."""
    spelled = [_words(label) for label in labels]
    for rank, (source_words, target_words) in enumerate([*_END_WORDS, _ANY_END_WORDS]):
        sources, targets = _positions(source_words, spelled), _positions(target_words, spelled)
        if len(sources) == len(targets) == 1:
            return Ends(sources[0], targets[0], rank >= _PLAIN_END_WORDS)
    for source, words in enumerate(spelled):  # such as `from_station` and `to_station`
        if thing := re.fullmatch(r"(?:source|src|from) (?!time|date|year|port)(.+)", words):
            targets = _positions(f"(target|dst|dest|destination|to) {thing[1]}", spelled)
            if len(targets) == 1:
                return Ends(source, targets[0], False)
    return None


def are_pair(first: str, second: str) -> bool:
    """Whether two labels belong together as ids do: `u v`, `user item`, `gene1 gene2`."""
    first, second = _words(first), _words(second)
    both = f"{first} {second}"
    return both in _PAIRS or bool(
        re.fullmatch(f"({_ACTORS}){_SUFFIX} ({_OBJECTS}){_SUFFIX}", both)
        or re.fullmatch(r"(.*)(0 (\1)1|1 (\1)2)", both)
        or re.fullmatch(r"(.+) (a \1 b|x \1 y)", both)
    )


def ends_in_series(labels: Sequence[str]) -> bool:
    """Whether the labels are like `a,b,0`, as pandas writes an unnamed series with its index."""
    return len(labels) > 2 and labels[-1] == "0" and not any(x[:1].isdigit() for x in labels[:-1])


def are_axes(labels: Sequence[str]) -> bool:
    """Whether the labels start as those of coordinates do."""
    return [_words(label) for label in labels[:2]] in (["i", "j"], ["x", "y"])


def continues(before: str, label: str) -> bool:
    """Whether a label is the next in a series: `z` after `y`, `mode3` after `mode2`."""
    before, label = _words(before), _words(label)
    is_counter = re.fullmatch(r"(.* )?\w", before) is not None
    return is_counter and label == before[:-1] + chr(ord(before[-1]) + 1)


def are_recognisable(labels: Sequence[str]) -> bool:
    """Whether a word is common in headers, or the last is a letter, a plural or a compound."""
    words = [word for label in labels for word in _words(label).split() if word.isalpha()]
    return (
        find_ends(labels) is not None
        or are_pair(labels[0], labels[1])
        or any(role_of(label) or is_end(label) for label in labels)
        or any(_NOUNS.fullmatch(word) for word in words if len(word) > 1)
        or re.search(r"^\w$|[_(\[]|[a-z][A-Z\d]|[^su]s$", labels[-1]) is not None
    )


def _positions(words: str, spelled: Sequence[str]) -> list[int]:
    return [at for at, label in enumerate(spelled) if re.fullmatch(f"({words}){_SUFFIX}", label)]


@lru_cache(maxsize=1024)
def _words(label: str) -> str:
    """A label in lower-case words: `FromNodeId` as `from node id`, `Weight (kg)` as `weight`."""
    if len(label) > 60:  # prose
        return ""
    bare = re.sub(r"(?<=.)[(\[].*", "", label)
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+", bare)).lower()
