// y[i] = x[i] - 1, from a dense vector to a sparse one

#sparse = #sparse_tensor.encoding<{ map = (i) -> (i : compressed), posWidth = 32, crdWidth = 32 }>

func.func @kernel(%x: tensor<?xf64>, %size: index) -> tensor<?xf64, #sparse> attributes {
  galley.loops = 1,
  galley.operands = [{loops = [0], levels = ["dense"], protocols = ["locate"]}],
  galley.result = {loops = [0], levels = ["compressed"]},
  galley.extents = [[0]],
  galley.hints = {}
} {
  %one = arith.constant 1.0 : f64
  %y = tensor.empty(%size) : tensor<?xf64, #sparse>
  %result = linalg.generic {
    indexing_maps = [affine_map<(i) -> (i)>, affine_map<(i) -> (i)>],
    iterator_types = ["parallel"]
  } ins(%x : tensor<?xf64>) outs(%y : tensor<?xf64, #sparse>) attrs = {sorted = true} {
  ^bb0(%value: f64, %unused: f64):
    %less = arith.subf %value, %one : f64
    linalg.yield %less : f64
  } -> tensor<?xf64, #sparse>
  return %result : tensor<?xf64, #sparse>
}
