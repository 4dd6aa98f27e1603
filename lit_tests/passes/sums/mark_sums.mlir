// The addition to the running total is marked.
// RUN: %galley-opt --through=mark-sums %S/../Inputs/spmv.mlir | FileCheck %s
// CHECK: iter_args(%[[TOTAL:[^ ]+]] =
// CHECK: arith.addf %[[TOTAL]], {{.*}}galley.accumulates

// A pointwise addition is not, since it must not be reordered.
// RUN: %galley-opt --through=mark-sums %S/../Inputs/add.mlir | FileCheck %s --check-prefix=POINTWISE
// POINTWISE: func.func @kernel
// POINTWISE-NOT: galley.accumulates
