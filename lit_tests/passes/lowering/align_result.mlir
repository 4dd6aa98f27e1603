// B[i,j] = A[i,j] * x[j] is stored at A's position, and the kernel returns its count of fills.
// RUN: %galley-opt --through=align-result %s | FileCheck %s
// CHECK: %[[B:[^ ]+]] = {{.*}}slot = "result.values"
// CHECK: scf.for
// CHECK: scf.for %[[P:[^ ]+]] =
// CHECK: memref.store %{{.+}}, %[[B]][%c0{{[^ ]*}}, %[[P]]]
// CHECK: return %{{.+}} : index

#csr = #sparse_tensor.encoding<{ map = (i, j) -> (i : dense, j : compressed), posWidth = 32, crdWidth = 32 }>
!matrix = tensor<?x?xf64, #csr>
!vector = tensor<?xf64>
!values = tensor<?x?xf64>

func.func @kernel(%A: !matrix, %x: !vector, %B: !values) -> !values attributes {
  galley.loops = 2,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"], required = true},
    {loops = [1], levels = ["dense"], protocols = ["locate"]}],
  galley.result = {loops = [0, 1], levels = ["dense", "dense"]},
  galley.extents = [[0, 1]],
  galley.pattern = 0
} {
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i, j) -> (i, j)>,
      affine_map<(i, j) -> (j)>,
      affine_map<(i, j) -> (i, j)>],
    iterator_types = ["parallel", "parallel"]
  } ins(%A, %x : !matrix, !vector) outs(%B : !values) attrs = {sorted = true} {
  ^bb0(%a: f64, %b: f64, %old: f64):
    %product = arith.mulf %a, %b : f64
    linalg.yield %product : f64
  } -> !values
  return %result : !values
}
