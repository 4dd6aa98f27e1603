// y[i] = sum[j](A[i,j] * x[j])

#csr = #sparse_tensor.encoding<{ map = (i, j) -> (i : dense, j : compressed), posWidth = 32, crdWidth = 32 }>
!matrix = tensor<?x?xf64, #csr>
!vector = tensor<?xf64>

func.func @kernel(%A: !matrix, %x: !vector, %y: !vector) -> !vector attributes {
  galley.loops = 2,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"], required = true},
    {loops = [1], levels = ["dense"], protocols = ["locate"]}],
  galley.result = {loops = [0], levels = ["dense"]},
  galley.extents = [[0]],
  galley.sums = true,
  galley.hints = {}
} {
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i, j) -> (i, j)>,
      affine_map<(i, j) -> (j)>,
      affine_map<(i, j) -> (i)>],
    iterator_types = ["parallel", "reduction"]
  } ins(%A, %x : !matrix, !vector) outs(%y : !vector) attrs = {sorted = true} {
  ^bb0(%a: f64, %b: f64, %total: f64):
    %product = arith.mulf %a, %b : f64
    %sum = arith.addf %total, %product : f64
    linalg.yield %sum : f64
  } -> !vector
  return %result : !vector
}

func.func private @combine(%a: f64, %b: f64) -> f64 {
  %total = arith.addf %a, %b : f64
  return %total : f64
}
