// Whole steps of four entries, and then the last four under a mask.
// RUN: sed 's/hints = {/&padded = true/' %S/../Inputs/spmv.mlir \
// RUN:   | %galley-opt --through=pad-fibers | FileCheck %s
// CHECK: scf.if
// CHECK: scf.for {{.*}} step %c4{{.*}} -> (vector<4xf64>, index)
// CHECK: vector.load
// CHECK: arith.addf {{.*}} : vector<4xf64>
// CHECK: scf.yield
// CHECK: vector.load
// CHECK: arith.select {{.*}} : vector<4xi1>, vector<4xf64>
// CHECK: else
// CHECK: scf.for {{.*}} -> (f64)

// RUN: %galley-opt --through=pad-fibers %S/../Inputs/spmv.mlir | FileCheck %s --check-prefix=PLAIN
// PLAIN: func.func @kernel
// PLAIN-NOT: vector<
