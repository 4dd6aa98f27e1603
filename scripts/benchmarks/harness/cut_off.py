"""Interrupt a call of galley_mlir that takes too long, as Ctrl-C would."""

from __future__ import annotations

import contextlib
import signal
from collections.abc import Iterator


class CutOff(KeyboardInterrupt):
    pass


@contextlib.contextmanager
def cut_off_after(seconds: float) -> Iterator[None]:
    """The rest of the block is skipped once the time is up."""

    def interrupt(*_: object) -> None:
        raise CutOff

    earlier = signal.signal(signal.SIGALRM, interrupt)
    with contextlib.suppress(CutOff):
        signal.setitimer(signal.ITIMER_REAL, seconds)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, earlier)
