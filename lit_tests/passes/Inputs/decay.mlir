// y[i] = exp(-x[i]). The sparsifier needs an encoded tensor, so an unread one gives the extent.

#encoded = #sparse_tensor.encoding<{ map = (i) -> (i : dense), posWidth = 64, crdWidth = 64 }>
!vector = tensor<?xf64>
!extent = tensor<?xi8, #encoded>

func.func @kernel(%x: !vector, %n: !extent, %y: !vector) -> !vector attributes {
  galley.loops = 1,
  galley.operands = [
    {loops = [0], levels = ["dense"], protocols = ["locate"]}],
  galley.result = {loops = [0], levels = ["dense"]},
  galley.extents = [[0], [0]],
  galley.hints = {}
} {
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i) -> (i)>,
      affine_map<(i) -> (i)>,
      affine_map<(i) -> (i)>],
    iterator_types = ["parallel"]
  } ins(%x, %n : !vector, !extent) outs(%y : !vector) attrs = {sorted = true} {
  ^bb0(%a: f64, %unread: i8, %unused: f64):
    %value = sparse_tensor.unary %a : f64 to f64
      present = {
      ^bb0(%argument: f64):
        %decayed = func.call @decay(%argument) : (f64) -> f64
        sparse_tensor.yield %decayed : f64
      }
      absent = {}
    linalg.yield %value : f64
  } -> !vector
  return %result : !vector
}

func.func private @decay(%x: f64) -> f64 {
  %negated = arith.negf %x : f64
  %y = math.exp %negated : f64
  return %y : f64
}
