// t = sum[i,j,k](A[i,j] * B[j,k] * C[i,k]), where B stores only ones and C is looked up

#csr = #sparse_tensor.encoding<{ map = (i, j) -> (i : dense, j : compressed), posWidth = 32, crdWidth = 32 }>
!matrix = tensor<?x?xi64, #csr>
!scalar = tensor<i64>

func.func @kernel(%A: !matrix, %B: !matrix, %C: !matrix, %t: !scalar) -> !scalar attributes {
  galley.loops = 3,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"], required = true},
    {loops = [1, 2], levels = ["dense", "compressed"], protocols = ["locate", "iterate"], required = true, ones = true},
    {loops = [0, 2], levels = ["dense", "compressed"], protocols = ["locate", "scatter"], required = true}],
  galley.result = {loops = [], levels = []},
  galley.extents = [[]],
  galley.sums = true,
  galley.narrowings = [],
  galley.short_sides = [{loop = 2, operand = 2}]
} {
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i, j, k) -> (i, j)>,
      affine_map<(i, j, k) -> (j, k)>,
      affine_map<(i, j, k) -> (i, k)>,
      affine_map<(i, j, k) -> ()>],
    iterator_types = ["reduction", "reduction", "reduction"]
  } ins(%A, %B, %C : !matrix, !matrix, !matrix) outs(%t : !scalar) attrs = {sorted = true} {
  ^bb0(%a: i64, %b: i64, %c: i64, %total: i64):
    %path = arith.muli %a, %b : i64
    %product = arith.muli %path, %c : i64
    %sum = arith.addi %total, %product : i64
    linalg.yield %sum : i64
  } -> !scalar
  return %result : !scalar
}

func.func private @combine(%a: i64, %b: i64) -> i64 {
  %total = arith.addi %a, %b : i64
  return %total : i64
}
