"""Makes a failing case small, by simplifying its text, options and inputs while it still fails."""

import ast
import re
from dataclasses import replace

import numpy as np

from galley_mlir import ProgramError
from galley_mlir.frontend import parse
from tests.programs.case import Case, Input
from tests.reference import UnfinishedError


def check(case, find_fault=Case.fault):
    """Fail, with a small case that can be pasted into a test, unless the library is right."""
    if fault := find_fault(case):
        small, fault = shrink(case, fault, find_fault)
        raise AssertionError(f"{fault}\n{small!r}")


def shrink(case, fault, find_fault, attempts=120):
    """A smaller case with the same kind of fault, and that fault."""
    kind = fault.partition("\n")[0]
    for simpler in (_simpler_texts, _simpler_options, _simpler_inputs):
        progress = True
        while progress:
            progress = False
            for candidate in filter(_is_well_formed, simpler(case)):
                attempts -= 1
                if attempts < 0:
                    return case, fault
                found = find_fault(candidate)
                if found and found.partition("\n")[0] == kind:
                    case, fault, progress = candidate, found, True
                    break
    return case, fault


def _is_well_formed(case):
    try:
        syntax = parse(case.text)
    except ProgramError:
        return False
    try:
        case.expected()
    except UnfinishedError:
        if case.options.get("max_steps") is None:
            return False
    except Exception:  # the reference does not check names, ranks and extents: it trips on them
        return False
    return set(syntax.inputs) - set(syntax.optional) <= set(case.inputs)


def _with_text(case, text):
    words = set(re.findall(r"\w+", text))
    last = re.search(r"\w+", text.splitlines()[-1])[0]
    outputs = tuple(name for name in case.outputs if name in words) or (last,)
    return replace(case.with_text(text), outputs=outputs)


def _simpler_texts(case):
    if len(case.outputs) > 1:
        yield from (replace(case, outputs=(name,)) for name in case.outputs)
    lines = case.text.splitlines()
    texts = {"\n".join(lines[:k] + lines[k + 1 :]) for k in range(len(lines))} - {""}
    for k, line in enumerate(lines):
        texts.update("\n".join([*lines[:k], new, *lines[k + 1 :]]) for new in _simpler_lines(line))
    for text in sorted(texts, key=lambda text: (len(text), text)):
        if len(text) < len(case.text):
            yield _with_text(case, text)


def _simpler_lines(line):
    """The line with an operator replaced by one of its operands, and maybe fewer indices."""
    if line.startswith(" "):
        yield from (" " + simpler for simpler in _simpler_lines(line[1:]))
        return
    if re.match(r"(while|for|if) ", line):
        return
    statement = ast.parse(line).body[0]
    name, *kept = re.findall(r"\w+", line.partition("=")[0])
    start = line.index("=")
    for node in ast.walk(statement.value):
        if not isinstance(node, ast.Call | ast.BinOp | ast.UnaryOp | ast.Compare):
            continue
        for part in node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node):
            if isinstance(part, ast.expr):
                new = f"{line[: node.col_offset]}({ast.unparse(part)}){line[node.end_col_offset :]}"
                right = ast.unparse(ast.parse(new[start + 1 :].strip())).replace(", ", ",")
                inside = re.findall(r"\b[ijkl]\b", right)
                for indices in ([i for i in kept if i in inside], dict.fromkeys(inside)):
                    yield f"{name}[{','.join(indices)}] = {right}".replace("[]", "")


def _simpler_options(case):
    for name in case.options.keys() - {"backend", "max_steps"}:
        yield replace(case, options={k: x for k, x in case.options.items() if k != name})


def _simpler_inputs(case):
    for name, x in case.inputs.items():
        if x.form != "numpy":
            yield replace(case, inputs=case.inputs | {name: Input(x.values)})
        if x.stored is not None and x.fill == 0 and x.form != (usual := _usual_form(x.values)):
            yield replace(case, inputs=case.inputs | {name: replace(x, form=usual)})


def _usual_form(values):
    rank = np.ndim(values)
    return "csr" if rank == 2 else (("compressed",) * rank, tuple(range(rank)))
