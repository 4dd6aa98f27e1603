// The argument is clamped, a series is summed, and a power of two is made from its bits.
// RUN: %galley-opt --through=expand-math %S/../Inputs/decay.mlir \
// RUN:   | FileCheck %s --implicit-check-not=math.exp
// CHECK: scf.for
// CHECK-COUNT-2: arith.select
// CHECK-COUNT-10: arith.mulf {{.*}}fastmath<contract>
// CHECK: arith.bitcast {{.*}} : i64 to f64
// CHECK: memref.store

// RUN: sed 's/math.exp/math.log/' %S/../Inputs/decay.mlir \
// RUN:   | %galley-opt --through=expand-math | FileCheck %s --check-prefix=OTHER
// RUN: sed 's/math.exp/math.tanh/' %S/../Inputs/decay.mlir \
// RUN:   | %galley-opt --through=expand-math | FileCheck %s --check-prefix=OTHER
// OTHER: scf.for
// OTHER-NOT: {{math.(log|tanh|exp)}}
// OTHER: arith.bitcast
// OTHER-NOT: {{math.(log|tanh|exp)}}
