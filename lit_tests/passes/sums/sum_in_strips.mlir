// Each strip starts from zero in float32, and the loop over strips adds up in float64.
// RUN: sed -e 's/f64/f32/g' -e 's/hints = {/&strips = 64/' %S/../Inputs/spmv.mlir \
// RUN:   | %galley-opt --through=sum-in-strips | FileCheck %s
// CHECK: scf.for {{.*}} step %c64 {{.*}} -> (f64)
// CHECK: %[[STRIP:[^ ]+]] = scf.for {{.*}} -> (f32)
// CHECK: arith.extf %[[STRIP]]
// CHECK-NEXT: arith.addf {{.*}} : f64
// CHECK: arith.truncf
