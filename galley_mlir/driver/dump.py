"""Writes a run's plans and kernels to `dump_dir`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from galley_mlir.driver.report import StageReport, mlir_of
from galley_mlir.errors import ProgramError
from galley_mlir.ir.input import InputProgram

_OURS = re.compile(r"kernel_\d{3,}_\w*\.mlir")
_LONGEST_NAME = 40


def dump(folder: str, program: InputProgram, reports: Sequence[StageReport]) -> None:
    """Kernel files of an earlier dump are removed, and every other file is left alone."""
    files = {
        "input_program.txt": str(program),
        "logical_plan.txt": "\n".join(str(report.plan) for report in reports),
        "physical_plan.txt": "\n".join(report.physical_text for report in reports),
    }
    kernels = {(query.name, query.form): query for report in reports for query in report.kernels}
    for number, query in enumerate(kernels.values()):
        name = re.sub(r"[^A-Za-z0-9_]", "", query.name)[:_LONGEST_NAME]
        files[f"kernel_{number:03d}_{name}.mlir"] = mlir_of(query)
    try:
        root = Path(folder)
        root.mkdir(parents=True, exist_ok=True)
        for path in root.iterdir():
            if _OURS.fullmatch(path.name) and path.name not in files:
                path.unlink(missing_ok=True)
        for name, text in files.items():
            (root / name).write_text(text.rstrip("\n") + "\n", encoding="utf-8", errors="replace")
    except (OSError, ValueError) as error:
        raise ProgramError(
            f"The plans cannot be written to {folder!r} ({error}). Give dump_dir a writable folder."
        ) from None
