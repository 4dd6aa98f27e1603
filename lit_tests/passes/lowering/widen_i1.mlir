// The flags of the sparsifier's own workspace become bytes.
// RUN: sed 's/bytemap/compressed/' %S/../Inputs/spgemm.mlir \
// RUN:   | %galley-opt --pipeline=stock --through=widen-i1 | FileCheck %s --implicit-check-not="xi1>"
// CHECK: %[[FLAGS:[^ ]+]] = memref.alloc({{.*}}) : memref<?xi8>
// CHECK: %[[FLAG:[^ ]+]] = memref.load %[[FLAGS]][
// CHECK-NEXT: arith.trunci %[[FLAG]] : i8 to i1
// CHECK: %[[BYTE:[^ ]+]] = arith.extui %true : i1 to i8
// CHECK-NEXT: memref.store %[[BYTE]], %[[FLAGS]][
