// y[i] = max[j](D[i,j]), with D dense. An unread encoded vector is there for the sparsifier.

#encoded = #sparse_tensor.encoding<{ map = (i) -> (i : dense), posWidth = 64, crdWidth = 64 }>
!matrix = tensor<?x?xf64>
!vector = tensor<?xf64>
!extent = tensor<?xi8, #encoded>

func.func @kernel(%D: !matrix, %identity: f64, %n: !extent, %y: !vector) -> !vector attributes {
  galley.loops = 2,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "dense"], protocols = ["locate", "locate"]}],
  galley.constants = 1,
  galley.result = {loops = [0], levels = ["dense"], fill = 0},
  galley.extents = [[0], [0]],
  galley.hints = {}
} {
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i, j) -> (i, j)>,
      affine_map<(i, j) -> (i)>,
      affine_map<(i, j) -> (i)>],
    iterator_types = ["parallel", "reduction"]
  } ins(%D, %n : !matrix, !extent) outs(%y : !vector) attrs = {sorted = true} {
  ^bb0(%entry: f64, %unread: i8, %total: f64):
    %largest = sparse_tensor.reduce %total, %entry, %identity : f64 {
    ^bb0(%a: f64, %b: f64):
      %larger = func.call @combine(%a, %b) : (f64, f64) -> f64
      sparse_tensor.yield %larger : f64
    }
    linalg.yield %largest : f64
  } -> !vector
  return %result : !vector
}

func.func private @combine(%a: f64, %b: f64) -> f64 {
  %larger = arith.maximumf %a, %b : f64
  return %larger : f64
}
