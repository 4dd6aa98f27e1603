// y[i] = any[j](A[i,j] & x[j])

#csr = #sparse_tensor.encoding<{ map = (i, j) -> (i : dense, j : compressed), posWidth = 32, crdWidth = 32 }>
!matrix = tensor<?x?xi8, #csr>
!vector = tensor<?xi8>

func.func @kernel(%A: !matrix, %x: !vector, %y: !vector) -> !vector attributes {
  galley.loops = 2,
  galley.operands = [
    {loops = [0, 1], levels = ["dense", "compressed"], protocols = ["locate", "iterate"], required = true},
    {loops = [1], levels = ["dense"], protocols = ["locate"]}],
  galley.result = {loops = [0], levels = ["dense"]},
  galley.extents = [[0]],
  galley.absorbing = 1
} {
  %result = linalg.generic {
    indexing_maps = [
      affine_map<(i, j) -> (i, j)>,
      affine_map<(i, j) -> (j)>,
      affine_map<(i, j) -> (i)>],
    iterator_types = ["parallel", "reduction"]
  } ins(%A, %x : !matrix, !vector) outs(%y : !vector) attrs = {sorted = true} {
  ^bb0(%a: i8, %b: i8, %found: i8):
    %both = arith.andi %a, %b : i8
    %any = arith.ori %found, %both : i8
    linalg.yield %any : i8
  } -> !vector
  return %result : !vector
}

func.func private @combine(%a: i8, %b: i8) -> i8 {
  %total = arith.ori %a, %b : i8
  return %total : i8
}
