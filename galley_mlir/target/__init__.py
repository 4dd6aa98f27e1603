"""What the machine has: caches, vector registers and cores. See docs/costs.md.

A target only chooses among plans, and a plan for one target runs on any other.
"""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass, replace

from galley_mlir.errors import ProgramError
from galley_mlir.target import cgroups, cpu


@dataclass(frozen=True)
class Target:
    """A machine, in bytes. The defaults describe the one that the cost models were fitted to."""

    core_cache: int = 512 << 10
    """The largest cache that a core has to itself."""
    shared_cache: int = 32 << 20
    """The last cache before memory."""
    vector_bytes: int = 32
    """The width of a vector register."""

    @property
    def has_masks(self) -> bool:
        """Whether vector loads and stores take a mask at no cost, as those of AVX-512 do."""
        return self.vector_bytes >= 64

    @property
    def core_entries(self) -> int:
        """How many eight-byte entries fill a core's cache."""
        return self.core_cache // 8

    @property
    def shared_entries(self) -> int:
        """How many eight-byte entries fill the shared cache."""
        return self.shared_cache // 8

    @property
    def near_entries(self) -> int:
        """Twice a core's cache: most random reads of a larger array miss that cache."""
        return 2 * self.core_entries

    @property
    def far_entries(self) -> int:
        """Half the shared cache: a larger array, with all else that is read, comes from memory."""
        return self.shared_entries // 2

    @staticmethod
    def cores() -> int:
        """How many cores this process may use now, by its affinity and its cgroup's quota."""
        has_affinity = hasattr(os, "sched_getaffinity")
        allowed = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count()
        return int(min(allowed or 1, cgroups.cpu_quota()))


@functools.cache
def host() -> Target:
    """This machine, with any sizes that `GALLEY_MLIR_TARGET` gives in place of its own."""
    return replace(detect(), **_parse_settings(os.environ.get("GALLEY_MLIR_TARGET", "")))


def detect() -> Target:
    """Ask the system. A virtual machine may report a whole socket's cache, or none."""
    core, shared = cpu.cache_sizes()
    return Target(
        core_cache=min(max(core or Target.core_cache, 256 << 10), 2 << 20),
        shared_cache=min(max(shared or Target.shared_cache, 8 << 20), 64 << 20),
        vector_bytes=cpu.vector_bytes(),
    )


def _parse_settings(text: str) -> dict[str, int]:
    settings = {}
    for word in text.replace(",", " ").split():
        name, _, value = word.partition("=")
        if name not in vars(Target()) or not (size := cpu.parse_size(value)):
            raise ProgramError(
                f"GALLEY_MLIR_TARGET cannot have {word!r}. Give positive sizes for some of these "
                "three, as in 'core_cache=512K,shared_cache=32M,vector_bytes=32'."
            )
        settings[name] = size
    return settings
