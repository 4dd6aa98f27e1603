// The loop carries a float64 total of float32 products, which is rounded once, for the store.
// RUN: sed -e 's/f64/f32/g' -e 's/hints = {/&wide = true/' %S/../Inputs/spmv.mlir \
// RUN:   | %galley-opt --through=widen-totals | FileCheck %s
// CHECK: galley.loop = 0
// CHECK: scf.for {{.*}} -> (f64)
// CHECK: %[[TERM:[^ ]+]] = arith.mulf {{.*}} : f32
// CHECK: arith.extf %[[TERM]]
// CHECK: arith.addf {{.*}} : f64
// CHECK: %[[ROUNDED:[^ ]+]] = arith.truncf
// CHECK: memref.store %[[ROUNDED]]

// In blocks, the innermost loop stays in float32.
// RUN: sed -e 's/f64/f32/g' -e 's/hints = {/&wide = true, blocks = true/' %S/../Inputs/spmv.mlir \
// RUN:   | %galley-opt --through=widen-totals | FileCheck %s --check-prefix=BLOCKS
// BLOCKS: %[[BLOCK:[^ ]+]] = scf.for {{.*}} -> (f32)
// BLOCKS: arith.extf %[[BLOCK]]
// BLOCKS: arith.addf {{.*}} : f64
