// The flag empties the middle loop, and the innermost one stays as it was.
// RUN: %galley-opt --through=poll-cancellation %S/../Inputs/spgemm.mlir | FileCheck %s
// CHECK: %[[FLAG:[^ ]+]] = {{.*}}slot = "cancelled"
// CHECK: galley.loop = 0
// CHECK: llvm.load volatile %[[FLAG]]
// CHECK: %[[STOP:[^ ]+]] = arith.select
// CHECK-NEXT: scf.for {{.*}} to %[[STOP]] step
// CHECK-NOT: volatile
