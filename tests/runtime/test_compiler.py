"""Which forms share a kernel, and how kernels and helpers are linked."""

import ctypes

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.runtime.jit import compiler, llvm
from galley_mlir.runtime.jit.general_form import general_form
from galley_mlir.runtime.launch import base
from tests.runtime import processes


def code_of(form):
    source, slots = compiler._with_mlir(lambda lowering: lowering.kernel_to_llvm(form, "code"))
    return llvm.compile_object(source, llvm.QUICK), slots


@pytest.mark.parametrize(
    "program",
    [
        "y[i] = sum[j](A[i,j] * x[j])",
        "y[i] = max[j](A[i,j] + x[j])",
        "y[i] = sum[j](x[i] * A[i,j] * (z[j] - x[j]))",
        "C[i,j] = where(x[i] > 0, A[i,j], z[j])",
    ],
)
def test_the_fill_of_a_dense_operand_makes_no_difference_to_the_code(monkeypatch, program):
    forms = set()
    monkeypatch.setattr(base, "kernel_for", lambda x: forms.add(x) or compiler.kernel_for(x))
    x = 1.0 * (np.arange(53) % 9 == 0)
    A = sp.random_array((53, 53), density=0.1, format="csr", rng=0)
    gm.run(program, {"A": A, "x": x, "z": x[::-1] * 3})
    assert any(general_form(form) != form for form in forms)
    assert [code_of(x) for x in forms] == [code_of(general_form(x)) for x in forms]


def test_an_object_file_may_be_linked_again_after_an_interrupt():
    code = llvm.compile_object("define i64 @galley_test_seven() { ret i64 7 }")
    llvm.load_object(code)
    llvm.load_object(code)
    assert ctypes.CFUNCTYPE(ctypes.c_int64)(llvm.address_of("galley_test_seven"))() == 7


TOP = """
A = random_tensor((50, 50), 500)
total = np.asarray(gm.run("T[i,j] = top[j](A[i,j], 2)", {"A": A})).sum()
report(is_right=bool(np.isclose(total, np.sort(np.asarray(A))[:, -2:].sum())))
"""


def test_a_cached_kernel_whose_helper_is_gone_still_runs(tmp_path):
    assert processes.run(TOP, cache=tmp_path)["is_right"]
    (helper,) = tmp_path.rglob(compiler._helper_unit("order_pairs").key + "*")
    helper.unlink()
    assert processes.run(TOP, cache=tmp_path)["is_right"]
