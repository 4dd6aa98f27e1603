// t = sum[i,j,k](A[i,j] * B[j,k] * C[i,k] * D[i,k]). One branch guards both values.
// RUN: %galley-opt --through=join-guards %s | FileCheck %s
// CHECK: galley.loop = 2
// CHECK-NOT: scf.if
// CHECK: %[[FIRST:[^ ]+]] = arith.cmpi ne
// CHECK-NOT: scf.if
// CHECK: %[[SECOND:[^ ]+]] = arith.cmpi ne
// CHECK-NEXT: %[[BOTH:[^ ]+]] = arith.andi %[[FIRST]], %[[SECOND]]
// CHECK-NEXT: scf.if %[[BOTH]]
// CHECK-NOT: scf.if

// A search is too dear to run after a miss.
// RUN: sed 's/"scatter"\], required = true}\]/"search"], required = true}]/' %s \
// RUN:   | %galley-opt --through=join-guards | FileCheck %s --check-prefix=SEARCH
// SEARCH: galley.loop = 2
// SEARCH: %[[HIT:[^ ]+]] = arith.cmpi ne
// SEARCH-NEXT: scf.if %[[HIT]]
// SEARCH: scf.if

#csr = #sparse_tensor.encoding<{ map = (i, j) -> (i : dense, j : compressed), posWidth = 32, crdWidth = 32 }>
!matrix = tensor<?x?xi64, #csr>
!scalar = tensor<i64>

func.func @kernel(%A: !matrix, %B: !matrix, %C: !matrix, %D: !matrix, %t: !scalar) -> !scalar attributes {
  galley.loops = 3,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"], required = true},
    {loops = [1, 2], levels = ["dense", "compressed"], protocols = ["locate", "iterate"], required = true, ones = true},
    {loops = [0, 2], levels = ["dense", "compressed"], protocols = ["locate", "scatter"], required = true},
    {loops = [0, 2], levels = ["dense", "compressed"], protocols = ["locate", "scatter"], required = true}],
  galley.result = {loops = [], levels = []},
  galley.extents = [[]],
  galley.sums = true,
  galley.narrowings = [],
  galley.short_sides = []
} {
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i, j, k) -> (i, j)>,
      affine_map<(i, j, k) -> (j, k)>,
      affine_map<(i, j, k) -> (i, k)>,
      affine_map<(i, j, k) -> (i, k)>,
      affine_map<(i, j, k) -> ()>],
    iterator_types = ["reduction", "reduction", "reduction"]
  } ins(%A, %B, %C, %D : !matrix, !matrix, !matrix, !matrix) outs(%t : !scalar) attrs = {sorted = true} {
  ^bb0(%a: i64, %b: i64, %c: i64, %d: i64, %total: i64):
    %path = arith.muli %a, %b : i64
    %closed = arith.muli %path, %c : i64
    %product = arith.muli %closed, %d : i64
    %sum = arith.addi %total, %product : i64
    linalg.yield %sum : i64
  } -> !scalar
  return %result : !scalar
}

func.func private @combine(%a: i64, %b: i64) -> i64 {
  %total = arith.addi %a, %b : i64
  return %total : i64
}
