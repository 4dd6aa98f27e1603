"""Writes a run's plans and kernels to `dump_dir`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from galley_mlir.backends.reports import Entry, logical_text, physical_text, stage_reports
from galley_mlir.errors import ProgramError
from galley_mlir.ir.input import InputProgram

_OURS = re.compile(r"kernel_\d{3,}_\w*\.mlir")
_LONGEST_NAME = 40


def dump(folder: str, program: InputProgram, reports: Sequence[Entry]) -> None:
    """Write a text file for each dialect and one for each kernel, and remove older kernel files."""
    files = {
        "input_program.txt": str(program),
        "logical_plan.txt": logical_text(reports),
        "physical_plan.txt": physical_text(reports),
    }
    listed = (kernel for x in stage_reports(reports) for kernel in x.description.kernels)
    kernels = {(query.name, query.form): code for query, code in listed}
    for number, ((name, _), code) in enumerate(kernels.items()):
        name = re.sub(r"[^A-Za-z0-9_]", "", name)[:_LONGEST_NAME]
        files[f"kernel_{number:03d}_{name}.mlir"] = code()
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
