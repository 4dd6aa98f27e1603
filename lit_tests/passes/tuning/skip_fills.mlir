// The rows whose factor is zero are found 32 at a time.
// RUN: %galley-opt --through=skip-fills %s | FileCheck %s
// CHECK: scf.for {{.*}} step %c32
// CHECK: arith.cmpf une, {{.*}} : vector<32xf64>
// CHECK: scf.while
// CHECK: math.cttz
// CHECK: scf.for
// CHECK: scf.if

#csr = #sparse_tensor.encoding<{ map = (i, j) -> (i : dense, j : compressed), posWidth = 32, crdWidth = 32 }>
!matrix = tensor<?x?xf64, #csr>
!vector = tensor<?xf64>

// y[j] = sum[i](A[i,j] * x[i])
func.func @kernel(%A: !matrix, %x: !vector, %y: !vector) -> !vector attributes {
  galley.loops = 2,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"], required = true},
    {loops = [0], levels = ["dense"], protocols = ["test"], required = true}],
  galley.result = {loops = [1], levels = ["dense"]},
  galley.extents = [[1]],
  galley.sums = true
} {
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i, j) -> (i, j)>,
      affine_map<(i, j) -> (i)>,
      affine_map<(i, j) -> (j)>],
    iterator_types = ["reduction", "parallel"]
  } ins(%A, %x : !matrix, !vector) outs(%y : !vector) attrs = {sorted = true} {
  ^bb0(%a: f64, %b: f64, %total: f64):
    %product = arith.mulf %a, %b : f64
    %sum = arith.addf %total, %product : f64
    linalg.yield %sum : f64
  } -> !vector
  return %result : !vector
}
