// The cases give the next positions, and nothing is compared after them.
// RUN: %galley-opt --through=advance-in-cases %S/../Inputs/add.mlir | FileCheck %s
// CHECK: scf.while
// CHECK: %[[NEXT:[0-9]+]]:2 = scf.if {{.*}} -> (index, index)
// CHECK: scf.yield %[[NEXT]]#0, %[[NEXT]]#1
// CHECK-NEXT: } attributes {"Emitted from"
