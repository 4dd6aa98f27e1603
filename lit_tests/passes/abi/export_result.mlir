// The kernel returns no tensor. It stores the address and the length of each of the result's buffers.
// RUN: sed 's/bytemap/compressed/' %S/../Inputs/spgemm.mlir \
// RUN:   | %galley-opt --pipeline=stock --through=export-result | FileCheck %s
// CHECK: %[[EXPORTED:[^ ]+]] = {{.*}}slot = "result.exported"
// CHECK: sparse_tensor.compress
// CHECK: sparse_tensor.positions
// CHECK: sparse_tensor.coordinates
// CHECK: sparse_tensor.values
// CHECK-COUNT-6: memref.store {{.*}}, %[[EXPORTED]][
// CHECK-NEXT: return{{$}}
