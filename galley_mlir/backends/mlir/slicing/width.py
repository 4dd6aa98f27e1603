"""How wide the next slice along an index is, from how the earlier ones fared."""

from __future__ import annotations

import math

_FIRST_SHARE = 256  # the first width is the extent divided by this
_MOST_GROWTH = 4  # the largest factor between one width and the next, except in a trial
_PATIENCE = 8  # slices of one width after which a wider one is tried, though it may not fit
_LONGEST_LEAP = 256
"""The largest factor for a trial. A far wider slice has no dense levels, so it may fit where one of
twice the width does not."""
_WORTHWHILE = 0.75  # blocks keep widening while each step cuts the attempts to this share


class SliceWidth:
    """A width in coordinates. It grows by powers of two, so that few widths need a plan."""

    def __init__(self, extent: int) -> None:
        self.value = max(extent // _FIRST_SHARE, 1)
        self._least = 1
        self._attempts_a_coordinate = math.inf
        self._unchanged, self._patience, self._is_trial = 0, _PATIENCE, False
        self._leap = 2

    @property
    def is_least(self) -> bool:
        """Whether a slice that does not fit is cut along another index, and not narrowed."""
        return self.value <= self._least

    def failed(self, width: int) -> None:
        """Narrow the slices after one of this width did not fit."""
        if self.is_least:
            self._least, self._attempts_a_coordinate = 1, 0
        if self._is_trial:
            self.value = max(self.value // self._leap, self._least)
            self._patience *= 2
            self._leap = min(self._leap**2, _LONGEST_LEAP)
        else:
            self.value = max(width // _MOST_GROWTH, self._least)
        self._unchanged, self._is_trial = 0, False

    def fitted(self, growth: float, *, could_be_wider: bool) -> None:
        """Widen the slices after one fitted. `growth` is the memory to aim for, over what it used.

        Part of that, such as a workspace, is the same at any width. So only a failure narrows the
        slices, and a run of slices that stay as they are ends in a trial of a wider one.
        """
        factor = min(2 ** (max(int(growth), 1).bit_length() - 1), _MOST_GROWTH)
        self._unchanged = self._unchanged + 1 if factor == 1 and could_be_wider else 0
        if self._is_trial:
            self._leap = 2
        self._is_trial = self._unchanged >= (1 if self._is_trial else self._patience)
        self.value *= self._leap if self._is_trial else factor

    def was_cut_again(self, attempts: float) -> None:
        """Note that a slice had to be cut along another index too, in so many attempts.

        Such slices widen into blocks, while that takes fewer attempts. Any fixed unit will do.
        """
        each = attempts / self.value
        if each < _WORTHWHILE * self._attempts_a_coordinate:
            self._least, self._attempts_a_coordinate = self.value * _MOST_GROWTH, each
        elif self._attempts_a_coordinate:
            self._least, self._attempts_a_coordinate = max(self._least // _MOST_GROWTH, 1), 0
        self.value, self._unchanged, self._is_trial = self._least, 0, False
