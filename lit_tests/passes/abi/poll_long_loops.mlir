// In a long kernel, the counting loop runs in strips, and each fiber reads the flag as it starts.
// RUN: sed 's/hints = {/&long = true/' %S/../Inputs/spmv.mlir \
// RUN:   | %galley-opt --through=poll-long-loops | FileCheck %s
// RUN: sed 's/hints = {/&long = true/' %S/../Inputs/spmv.mlir \
// RUN:   | %galley-opt --pipeline=stock --through=poll-long-loops | FileCheck %s
// CHECK: scf.while (%[[FIRST:[^ ]+]] =
// CHECK: llvm.load volatile
// CHECK: scf.condition
// CHECK: %[[END:[^ ]+]] = arith.addi %[[FIRST]],
// CHECK-NEXT: scf.for %{{.+}} = %[[FIRST]] to %[[END]]
// CHECK: llvm.load volatile
// CHECK: scf.for
// CHECK-NOT: volatile

// RUN: %galley-opt --through=poll-long-loops %S/../Inputs/spmv.mlir \
// RUN:   | FileCheck %s --check-prefix=SHORT
// SHORT: func.func @kernel
// SHORT-NOT: volatile
