// C[i,j] = A[i,j] + B[i,j], all sparse

#csr = #sparse_tensor.encoding<{ map = (i, j) -> (i : dense, j : compressed), posWidth = 32, crdWidth = 32 }>
!matrix = tensor<?x?xf64, #csr>

func.func @kernel(%A: !matrix, %B: !matrix, %rows: index, %columns: index) -> !matrix attributes {
  galley.loops = 2,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"]},
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"]}],
  galley.result = {loops = [0, 1], levels = ["dense", "compressed"]},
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
