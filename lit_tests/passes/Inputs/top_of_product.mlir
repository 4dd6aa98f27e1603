// C[i,k] = top[k](sum[j](A[i,j] * B[j,k]), count), all sparse

#csr = #sparse_tensor.encoding<{ map = (i, j) -> (i : dense, j : compressed), posWidth = 32, crdWidth = 32 }>
!matrix = tensor<?x?xf64, #csr>

func.func @kernel(%A: !matrix, %B: !matrix, %count: i64, %elsewhere: f64, %rows: index, %columns: index) -> !matrix attributes {
  galley.loops = 3,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"], required = true},
    {loops = [1, 2], levels = ["dense", "compressed"], protocols = ["locate", "iterate"], required = true}],
  galley.constants = 2,
  galley.result = {loops = [0, 2], levels = ["dense", "bytemap"]},
  galley.sweep = {verb = "top", loop = 2, argument = 0, fill = 1},
  galley.extents = [[0], [2]],
  galley.sums = true,
  galley.hints = {}
} {
  %C = tensor.empty(%rows, %columns) : !matrix
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i, j, k) -> (i, j)>,
      affine_map<(i, j, k) -> (j, k)>,
      affine_map<(i, j, k) -> (i, k)>],
    iterator_types = ["parallel", "reduction", "parallel"]
  } ins(%A, %B : !matrix, !matrix) outs(%C : !matrix) attrs = {sorted = true} {
  ^bb0(%a: f64, %b: f64, %total: f64):
    %product = arith.mulf %a, %b : f64
    %sum = arith.addf %total, %product : f64
    linalg.yield %sum : f64
  } -> !matrix
  return %result : !matrix
}

func.func private @combine(%a: f64, %b: f64) -> f64 {
  %total = arith.addf %a, %b : f64
  return %total : f64
}
