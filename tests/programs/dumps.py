"""Reads a `dump_dir`: whether upstream alone can sparsify its kernels, and what they chose."""

import re

from mlir import ir
from mlir.passmanager import PassManager

_SPARSIFY = "builtin.module(sparsification-and-bufferization)"


def fault(folder):
    for path in sorted(folder.glob("*.mlir")):
        text = path.read_text(encoding="utf-8")
        with ir.Context() as context:
            context.enable_multithreading(False)
            try:
                module = ir.Module.parse(text)
                PassManager.parse(_SPARSIFY).run(module.operation)
            except ir.MLIRError as error:
                return f"upstream refuses a dump\n{str(error)[:500]}\n{text}"
            if "sorted = true" in str(module):
                return f"upstream leaves a dump's generic\n{text}"
    return None


def choices(folder):
    found = set()
    for path in folder.glob("*.mlir"):
        text = path.read_text(encoding="utf-8")
        for pattern, kind in (
            (r"protocols = \[(.*?)\]", "lookup"),
            (r"galley\.result = \{.*?levels = \[(.*?)\]", "result"),
        ):
            names = re.findall(r"\w+", " ".join(re.findall(pattern, text)))
            found.update(f"{name} {kind}" for name in names)
        hints = " ".join(re.findall(r"galley\.hints = \{(.*?)\}", text))
        found.update(f"{name} hint" for name in re.findall(r"(\w+) = ", hints))
        found.update(re.findall(r"galley\.(short_sides|narrowings|absorbing)", text))
        if re.search(r'galley\.result = \{[^}]*"compressed", "dense"', text):
            found.add("blocks")
        if re.search(r"single_trips = \[\d", text):
            found.add("single trips")
    return found
