// Each lane has a maximum of its own. They are folded, and the loop as written does the remainder.
// RUN: %galley-opt --through=aggregate-in-lanes %S/../Inputs/row_maxima.mlir | FileCheck %s
// CHECK: scf.for {{.*}} to %[[REST:[^ ]+]] step %c16{{.*}} -> (vector<16xf64>)
// CHECK: vector.load
// CHECK: arith.maximumf {{.*}} : vector<16xf64>
// CHECK: llvm.extractelement
// CHECK-NEXT: call @combine
// CHECK: scf.for %{{.+}} = %[[REST]] to {{.*}} -> (f64)

// A kernel with little work is not worth the longer compile.
// RUN: sed 's/hints = {/&quick = true/' %S/../Inputs/row_maxima.mlir \
// RUN:   | %galley-opt --through=aggregate-in-lanes | FileCheck %s --check-prefix=QUICK
// QUICK: func.func @kernel
// QUICK-NOT: vector<
