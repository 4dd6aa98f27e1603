"""A progress bar on standard error, which appears only on a terminal and only for long work."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DELAY_SECONDS = 0.5


class Progress:
    """Counts queries. The slices of a kernel advance it by fractions of one."""

    def __init__(self, queries: int) -> None:
        from tqdm import tqdm

        layout = "galley {percentage:3.0f}%|{bar}| {elapsed}"
        self.bar = tqdm(
            total=queries, bar_format=layout, delay=_DELAY_SECONDS, disable=None, leave=False
        )
        self.finished = 0

    def advance(self, fraction: float) -> None:
        self.bar.update(max(min(fraction, self.finished + 0.999 - self.bar.n), 0))

    def finish_query(self) -> None:
        self.finished += 1
        self.advance(self.finished - self.bar.n)


PROGRESS: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress(queries: int) -> Iterator[None]:
    progress = Progress(queries)
    token = PROGRESS.set(progress)
    try:
        yield
    finally:
        PROGRESS.reset(token)
        progress.bar.close()


class PassBar:
    """Counts a loop's passes, out of a total if there is one."""

    def __init__(self, most: int | None) -> None:
        from tqdm import tqdm

        share = "{percentage:3.0f}%|{bar}| " if most else ""
        self.bar = tqdm(
            total=most or None,
            bar_format=f"galley {share}pass {{n}}, {{elapsed}}",
            delay=_DELAY_SECONDS,
            disable=None,
            leave=False,
        )

    def show(self, passes: int) -> None:
        self.bar.update(passes - self.bar.n)


@contextmanager
def showing_passes(most: int | None) -> Iterator[PassBar]:
    progress = PassBar(most)
    try:
        yield progress
    finally:
        progress.bar.close()
