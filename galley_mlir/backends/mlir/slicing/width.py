"""How wide the next slice along an index is, from how the earlier ones fared."""

from __future__ import annotations

import math

_FIRST_SHARE = 256
_MOST_GROWTH = 4
_PATIENCE = 8
"""The slices of one width after which a wider one is tried, though it may not fit."""
_LONGEST_LEAP = 256
"""A far wider slice may fit where one of twice the width does not, as it has no dense levels."""
_WORTHWHILE = 0.75


class SliceWidth:
    """Widths grow by powers of two, so that few of them need a plan."""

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
        """`growth` is the memory to aim for, over what the slice used.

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
        """Strips one coordinate wide become blocks, for as long as that takes fewer attempts.

        `attempts` may be in any unit that stays the same.
        """
        each = attempts / self.value
        if each < _WORTHWHILE * self._attempts_a_coordinate:
            self._least, self._attempts_a_coordinate = self.value * _MOST_GROWTH, each
        elif self._attempts_a_coordinate:
            self._least, self._attempts_a_coordinate = max(self._least // _MOST_GROWTH, 1), 0
        self.value, self._unchanged, self._is_trial = self._least, 0, False
