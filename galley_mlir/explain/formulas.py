"""Programs as text, with their rearrangements (slices, reshapes, ...) in NumPy's notation."""

from __future__ import annotations

from galley_mlir.ir.input import InputProgram, Rearrange
from galley_mlir.ir.rearrangements import Concat, Reshape, Select, Stride, Take


def program_text(program: InputProgram) -> str:
    return "\n".join(
        rearrangement_text(x) if isinstance(x, Rearrange) else str(x) for x in program.statements
    )


def rearrangement_text(statement: Rearrange) -> str:
    sources = ", ".join(statement.sources)
    match statement.action:
        case Select(picks, shape):
            text = f"{sources}[{', '.join(_pick(pick, shape) for pick in picks)}]"
            axes = [pick.axis for pick in picks if isinstance(pick, Stride)]
            if len(axes) > len(shape):
                text = f"diagonal({text})"
        case Reshape(shape):
            text = f"reshape({sources}, {shape})"
        case Concat(axis):
            text = f"concat([{sources}], axis={axis})"
        case Take(axis):
            text = f"take({sources}, axis={axis})"
    return f"{statement.name} = {text}"


def _pick(pick: int | Stride, shape: tuple[int, ...]) -> str:
    """One index of a selection: a position, or a slice."""
    if not isinstance(pick, Stride):
        return str(pick)
    stop = pick.start + pick.step * (shape[pick.axis] - 1) + (1 if pick.step > 0 else -1)
    return f"{pick.start}:{stop if stop >= 0 else ''}" + f":{pick.step}" * (pick.step != 1)
