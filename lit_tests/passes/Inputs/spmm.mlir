// C[i,k] = sum[j](A[i,j] * B[j,k]), with B and C dense

#csr = #sparse_tensor.encoding<{ map = (i, j) -> (i : dense, j : compressed), posWidth = 32, crdWidth = 32 }>
!sparse = tensor<?x?xf64, #csr>
!dense = tensor<?x?xf64>

func.func @kernel(%A: !sparse, %B: !dense, %C: !dense) -> !dense attributes {
  galley.loops = 3,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"], required = true},
    {loops = [1, 2], levels = ["dense", "dense"], protocols = ["locate", "locate"]}],
  galley.result = {loops = [0, 2], levels = ["dense", "dense"]},
  galley.extents = [[0, 2]],
  galley.sums = true,
  galley.hints = {}
} {
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i, j, k) -> (i, j)>,
      affine_map<(i, j, k) -> (j, k)>,
      affine_map<(i, j, k) -> (i, k)>],
    iterator_types = ["parallel", "reduction", "parallel"]
  } ins(%A, %B : !sparse, !dense) outs(%C : !dense) attrs = {sorted = true} {
  ^bb0(%a: f64, %b: f64, %total: f64):
    %product = arith.mulf %a, %b : f64
    %sum = arith.addf %total, %product : f64
    linalg.yield %sum : f64
  } -> !dense
  return %result : !dense
}

func.func private @combine(%a: f64, %b: f64) -> f64 {
  %total = arith.addf %a, %b : f64
  return %total : f64
}
