// C[i,j] = cumsum[j](A[i,j] + B[i,j]), all sparse

#csr = #sparse_tensor.encoding<{ map = (i, j) -> (i : dense, j : compressed), posWidth = 32, crdWidth = 32 }>
!matrix = tensor<?x?xf64, #csr>

func.func @kernel(%A: !matrix, %B: !matrix, %start: f64, %fill: f64, %rows: index, %columns: index) -> !matrix attributes {
  galley.loops = 2,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"]},
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"]}],
  galley.constants = 2,
  galley.result = {loops = [0, 1], levels = ["dense", "compressed"]},
  galley.sweep = {verb = "scan", loop = 1, argument = 0, fill = 1},
  galley.extents = [[0], [1]],
  galley.hints = {}
} {
  %C = tensor.empty(%rows, %columns) : !matrix
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i, j) -> (i, j)>,
      affine_map<(i, j) -> (i, j)>,
      affine_map<(i, j) -> (i, j)>],
    iterator_types = ["parallel", "parallel"]
  } ins(%A, %B : !matrix, !matrix) outs(%C : !matrix) attrs = {sorted = true} {
  ^bb0(%a: f64, %b: f64, %unused: f64):
    %sum = arith.addf %a, %b : f64
    linalg.yield %sum : f64
  } -> !matrix
  return %result : !matrix
}

func.func private @scan_step(%total: f64, %entry: f64) -> f64 {
  %sum = arith.addf %total, %entry : f64
  return %sum : f64
}

func.func private @scan_value(%total: f64) -> f64 {
  return %total : f64
}
