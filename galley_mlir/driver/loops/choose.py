"""Chooses the course of a loop, each time that it is entered."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from galley_mlir.backends.context import Context
from galley_mlir.driver.loops.course import Course
from galley_mlir.driver.stages import Looping


def choose_course(stage: Looping, tensors: Mapping[str, Any], context: Context) -> Course | None:
    """A better course than the loop as written, if there is one. Its stages are kept by identity.

    `tensors` are the stage's inputs. In a forecast, some are only `Expected`.
    """
    return None
