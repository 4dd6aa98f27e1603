// The loop over j looks ahead in A's coordinates, but not past the last, and asks for B's row.
// RUN: sed 's/hints = {/&prefetch = [1]/' %S/../Inputs/spgemm.mlir \
// RUN:   | %galley-opt --through=prefetch-rows | FileCheck %s
// CHECK: slot = "operand0.level1.count"
// CHECK: galley.loop = 1
// CHECK: arith.minsi
// CHECK-COUNT-5: memref.prefetch
// CHECK: galley.loop = 2

// RUN: %galley-opt --through=prefetch-rows %S/../Inputs/spgemm.mlir \
// RUN:   | FileCheck %s --check-prefix=UNASKED
// UNASKED: func.func @kernel
// UNASKED-NOT: prefetch

// A dense row is asked for by its first lines, and the rest in a loop if the plan wants it whole.
// RUN: sed 's/hints = {/&prefetch = [1], whole = [1]/' %S/../Inputs/spmm.mlir \
// RUN:   | %galley-opt --through=prefetch-rows | FileCheck %s --check-prefix=WHOLE
// WHOLE-COUNT-5: memref.prefetch
// WHOLE: scf.for
// WHOLE: memref.prefetch
// WHOLE: galley.loop = 2

// A short one has fewer lines.
// RUN: sed 's/hints = {/&prefetch = [1], lines = 2/' %S/../Inputs/spmm.mlir \
// RUN:   | %galley-opt --through=prefetch-rows | FileCheck %s --check-prefix=SHORT
// SHORT-COUNT-2: memref.prefetch
// SHORT-NOT: memref.prefetch
