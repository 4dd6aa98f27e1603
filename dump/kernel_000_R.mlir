// R[k,i] = sum[j](A0[j,k] * A0[j,k] * A1[k,j,i] * (A2[j] + A3[j]) * A4[j])
//   loops k, j, i
//   write (k: compressed, i: bytemap)
#map = affine_map<(d0, d1, d2) -> (d0, d1)>
#map1 = affine_map<(d0, d1, d2) -> (d0, d1, d2)>
#map2 = affine_map<(d0, d1, d2) -> (d1)>
#map3 = affine_map<(d0, d1, d2) -> (d0, d2)>
#sparse = #sparse_tensor.encoding<{ map = (d0, d1) -> (d0 : dense, d1 : compressed), posWidth = 64, crdWidth = 64 }>
#sparse1 = #sparse_tensor.encoding<{ map = (d0, d1, d2) -> (d0 : compressed, d1 : compressed, d2 : compressed), posWidth = 32, crdWidth = 32 }>
#sparse2 = #sparse_tensor.encoding<{ map = (d0) -> (d0 : compressed), posWidth = 32, crdWidth = 32 }>
#sparse3 = #sparse_tensor.encoding<{ map = (d0, d1) -> (d0 : compressed, d1 : compressed), posWidth = 32, crdWidth = 32 }>
module {
  func.func @kernel(%arg0: tensor<?x?xi64, #sparse>, %arg1: tensor<?x?x?xi64, #sparse1>, %arg2: tensor<?xi64, #sparse2>, %arg3: tensor<?xi64, #sparse2>, %arg4: tensor<?xi64, #sparse2>, %arg5: index, %arg6: index) -> tensor<?x?xi64, #sparse3> attributes {galley.constants = 0 : i64, galley.extents = [[0], [2]], galley.hints = {quick = true}, galley.index_widths = [64, 32, 32, 32, 32], galley.loops = 3 : i64, galley.operands = [{fill = -1 : i64, levels = ["dense", "compressed"], loops = [0, 1], ones = false, protocols = ["locate", "iterate"], required = true}, {fill = -1 : i64, levels = ["compressed", "compressed", "compressed"], loops = [0, 1, 2], ones = true, protocols = ["iterate", "search", "iterate"], required = true}, {fill = -1 : i64, levels = ["compressed"], loops = [1], ones = false, protocols = ["scatter"], required = false}, {fill = -1 : i64, levels = ["compressed"], loops = [1], ones = false, protocols = ["scatter"], required = false}, {fill = -1 : i64, levels = ["compressed"], loops = [1], ones = true, protocols = ["scatter"], required = true}], galley.result = {fill = -1 : i64, index_width = 32 : i64, levels = ["compressed", "bytemap"], loops = [0, 2], single_trips = []}, galley.sums = true} {
    %0 = tensor.empty(%arg5, %arg6) : tensor<?x?xi64, #sparse3>
    %1 = linalg.generic {indexing_maps = [#map, #map1, #map2, #map2, #map2, #map3], iterator_types = ["parallel", "reduction", "parallel"]} ins(%arg0, %arg1, %arg2, %arg3, %arg4 : tensor<?x?xi64, #sparse>, tensor<?x?x?xi64, #sparse1>, tensor<?xi64, #sparse2>, tensor<?xi64, #sparse2>, tensor<?xi64, #sparse2>) outs(%0 : tensor<?x?xi64, #sparse3>) attrs =  {sorted = true} {
    ^bb0(%in: i64, %in_0: i64, %in_1: i64, %in_2: i64, %in_3: i64, %out: i64):
      %2 = sparse_tensor.unary %in : i64 to i64
       present = {
      ^bb0(%arg7: i64):
        %8 = arith.muli %arg7, %arg7 : i64
        sparse_tensor.yield %8 : i64
      }
       absent = {
      }
      %3 = sparse_tensor.binary %2, %in_0 : i64, i64 to i64
       overlap = {
      ^bb0(%arg7: i64, %arg8: i64):
        %8 = arith.muli %arg7, %arg8 : i64
        sparse_tensor.yield %8 : i64
      }
       left = {
      }
       right = {
      }
      %4 = sparse_tensor.binary %in_1, %in_2 : i64, i64 to i64
       overlap = {
      ^bb0(%arg7: i64, %arg8: i64):
        %8 = arith.addi %arg7, %arg8 : i64
        sparse_tensor.yield %8 : i64
      }
       left = {
      ^bb0(%arg7: i64):
        %c0_i64 = arith.constant 0 : i64
        %8 = arith.addi %arg7, %c0_i64 : i64
        sparse_tensor.yield %8 : i64
      }
       right = {
      ^bb0(%arg7: i64):
        %c0_i64 = arith.constant 0 : i64
        %8 = arith.addi %c0_i64, %arg7 : i64
        sparse_tensor.yield %8 : i64
      }
      %5 = sparse_tensor.binary %3, %4 : i64, i64 to i64
       overlap = {
      ^bb0(%arg7: i64, %arg8: i64):
        %8 = arith.muli %arg7, %arg8 : i64
        sparse_tensor.yield %8 : i64
      }
       left = {
      }
       right = {
      }
      %6 = sparse_tensor.binary %5, %in_3 : i64, i64 to i64
       overlap = {
      ^bb0(%arg7: i64, %arg8: i64):
        %8 = arith.muli %arg7, %arg8 : i64
        sparse_tensor.yield %8 : i64
      }
       left = {
      }
       right = {
      }
      %7 = arith.addi %out, %6 {galley.accumulates = true} : i64
      linalg.yield %7 : i64
    } -> tensor<?x?xi64, #sparse3>
    return %1 : tensor<?x?xi64, #sparse3>
  }
  func.func private @combine(%arg0: i64, %arg1: i64) -> i64 {
    %0 = arith.addi %arg0, %arg1 {galley.accumulates = true} : i64
    return %0 : i64
  }
}
