import subprocess
from pathlib import Path

import mlir
import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm

MLIR_OPT = Path(next(iter(mlir.__path__)), "bin", "mlir-opt")
A = sp.random_array((400, 400), density=0.01, format="csr", rng=0)
TENSORS = {
    "A": A,
    "x": np.linspace(1, 2, 400),
    "H": gm.from_coords(np.array([[1, 2, 2], [2, 1, 3]]) * 10**11, 1.5, (10**12, 10**12)),
}
PROGRAM = """
C[i,k] = sum[j](A[i,j] * A[j,k])
G[i,k] = sum[j](H[i,j] * H[j,k])
S[i,j] = A[i,j] + A[j,i]
y[i] = max[j](A[i,j] * x[j])
t = sum[i,j,k](A[i,j] * A[j,k] * A[k,i] * (i < j))
"""


@pytest.mark.parametrize("passes", ["tuned", "stock"])
def test_upstream_sparsifies_every_dumped_kernel(tmp_path, passes):
    gm.run(PROGRAM, TENSORS, outputs=list("CGSyt"), passes=passes, dump_dir=tmp_path)
    assert "C[i,k] = sum[j](A[i,j] * A[j,k])" in (tmp_path / "logical_plan.txt").read_text()
    assert "loops i, j, k" in (tmp_path / "physical_plan.txt").read_text()
    headings = []
    for path in sorted(tmp_path.glob("*.mlir")):
        headings.append(path.read_text().splitlines()[0])
        command = [MLIR_OPT, "--sparse-reinterpret-map", "--sparsification", path]
        loops = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        assert "= linalg.generic" not in loops and "scf." in loops, path.name
    assert "// C[i,k] = sum[j](A[i,j] * A[j,k])" in headings and len(headings) >= 5


def test_a_warm_call_dumps_too_and_replaces_only_our_files(tmp_path):
    folder = tmp_path / "new" / "plans"
    gm.run("y[i] = sum[j,k](A[i,j] * A[j,k] * x[k])", TENSORS, dump_dir=folder)
    (folder / "mine.mlir").write_text("")
    for _ in range(3):
        (folder / "logical_plan.txt").unlink()
        gm.run("z[i] = sum[j](A[i,j] * x[j])", TENSORS, dump_dir=folder)
    assert sorted(x.name for x in folder.glob("*.mlir")) == ["kernel_000_z.mlir", "mine.mlir"]


def test_a_folder_that_cannot_be_written_is_an_error(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(gm.ProgramError, match="dump_dir"):
        gm.run("z[i] = sum[j](A[i,j] * x[j])", TENSORS, dump_dir=tmp_path / "file")
