// The loop over k runs in strips that ask for the next row of B, and then over what is left.
// RUN: sed 's/hints = {/&stream = [1]/' %S/../Inputs/spgemm.mlir \
// RUN:   | %galley-opt --through=stream-rows | FileCheck %s
// CHECK: galley.loop = 1
// CHECK: scf.for %[[FIRST:[^ ]+]] = %{{[^ ]+}} to %[[REST:[^ ]+]] step %c16
// CHECK-COUNT-3: memref.prefetch
// CHECK: scf.for %{{[^ ]+}} = %[[FIRST]] to
// CHECK: galley.loop = 2
// CHECK: scf.for %{{[^ ]+}} = %[[REST]] to
// CHECK: galley.loop = 2

// RUN: %galley-opt --through=stream-rows %S/../Inputs/spgemm.mlir \
// RUN:   | FileCheck %s --check-prefix=UNASKED
// UNASKED: func.func @kernel
// UNASKED-NOT: prefetch
