// RUN: %galley-opt --through=inline-operators %S/../Inputs/decay.mlir \
// RUN:   | FileCheck %s --implicit-check-not="call @decay"
// CHECK: scf.for
// CHECK: arith.negf
// CHECK-NEXT: %[[VALUE:[^ ]+]] = math.exp
// CHECK-NEXT: memref.store %[[VALUE]],
