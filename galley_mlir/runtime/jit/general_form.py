"""Takes from a form what makes no difference to its code, so that more forms share a kernel.

A dense operand that is only located is read at every point, whether or not it holds a fill there.
"""

from __future__ import annotations

from dataclasses import replace

from galley_mlir.ir.kernel import LOCATE, Apply, KernelForm, Node, Read, nodes


def general_form(form: KernelForm) -> KernelForm:
    """The form with no fill in any part of its body that reads only such operands."""
    plain = [x.is_dense and set(x.protocols) <= {LOCATE} for x in form.operands]
    if form.sweep or not form.tuned or not any(plain):
        return form

    def is_plain(node: Node) -> bool:
        reads = [plain[x.operand] for x in nodes(node) if isinstance(x, Read)]
        return bool(reads) and all(reads)

    def general(node: Node) -> Node:
        if not isinstance(node, Apply):
            return replace(node, fill=None) if isinstance(node, Read) and is_plain(node) else node
        node = replace(node, args=tuple(map(general, node.args)))
        if is_plain(node):
            return replace(node, fill=None, drivers=(), annihilating=False)
        sparse = tuple(k for k in node.drivers if not is_plain(node.args[k]))
        return replace(node, drivers=sparse) if sparse and node.annihilating else node

    pairs = zip(form.operands, plain, strict=True)
    operands = tuple(replace(x, required=False) if is_so else x for x, is_so in pairs)
    return replace(form, operands=operands, body=general(form.body))
