"""Says in a sentence what a loop does on changes."""

from __future__ import annotations

from collections import Counter

from galley_mlir.logical.changes.flow import Flow, Upkeep

_TOTALS = {
    Upkeep.DIRECT: "computed from the changes",
    Upkeep.SUMMED: "kept up by adding differences",
    Upkeep.CHECKED: "kept up while no term gets worse",
    Upkeep.WHOLE: "computed in full",
}


def summary(flow: Flow) -> str:
    parts = [
        f"{update.label} takes in the changed terms, pushed or pulled by their number"
        if update.absorbs
        else f"{update.label} is computed where its operands change"
        for update in flow.updates.values()
        if update.indices
    ]
    counts = Counter(total.upkeep for total in flow.totals.values())
    parts += [
        f"{counts[upkeep]} {'total is' if counts[upkeep] == 1 else 'totals are'} {words}"
        for upkeep, words in _TOTALS.items()
        if counts[upkeep]
    ]
    return f"Passes work on the changes alone: {'; '.join(parts)}."
