// B[j,k] is read at j * extent + k.
// RUN: %galley-opt --through=flatten-buffers %S/../Inputs/spmm.mlir \
// RUN:   | FileCheck %s --implicit-check-not="memref<?x?x"
// CHECK: %[[B:[^ ]+]] = {{.*}}slot = "operand1.values"
// CHECK: "galley.scope"(%[[J:[^,]+]], {{.*}}galley.loop = 1
// CHECK: "galley.scope"(%[[K:.+]]) {{.*}}galley.loop = 2
// CHECK: %[[ROW:[^ ]+]] = arith.muli %[[J]],
// CHECK-NEXT: %[[PLACE:[^ ]+]] = arith.addi %[[ROW]], %[[K]]
// CHECK-NEXT: memref.load %[[B]][%[[PLACE]]]
