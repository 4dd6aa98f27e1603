// T[i,j] = top[j](D[i,j] - A[i,j], k), with D dense and each row of A scattered

#csr = #sparse_tensor.encoding<{ map = (i, j) -> (i : dense, j : compressed), posWidth = 32, crdWidth = 32 }>
!matrix = tensor<?x?xf64, #csr>
!dense = tensor<?x?xf64>

func.func @kernel(%D: !dense, %A: !matrix, %k: i64, %elsewhere: f64, %rows: index, %columns: index) -> !matrix attributes {
  galley.loops = 2,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "dense"], protocols = ["locate", "locate"]},
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "scatter"]}],
  galley.constants = 2,
  galley.result = {loops = [0, 1], levels = ["dense", "compressed"]},
  galley.sweep = {verb = "top", loop = 1, argument = 0, fill = 1, dense = true},
  galley.extents = [[0], [1]],
  galley.hints = {}
} {
  %T = tensor.empty(%rows, %columns) : !matrix
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i, j) -> (i, j)>,
      affine_map<(i, j) -> (i, j)>,
      affine_map<(i, j) -> (i, j)>],
    iterator_types = ["parallel", "parallel"]
  } ins(%D, %A : !dense, !matrix) outs(%T : !matrix) attrs = {sorted = true} {
  ^bb0(%d: f64, %a: f64, %unused: f64):
    %difference = arith.subf %d, %a : f64
    linalg.yield %difference : f64
  } -> !matrix
  return %result : !matrix
}
