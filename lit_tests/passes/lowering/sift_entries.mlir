// A block's values and flags go to the stack, and only the flagged ones are appended.
// RUN: sed 's/hints = {/&sifted = true/' %S/../Inputs/nonzero.mlir \
// RUN:   | %galley-opt --through=write-result | FileCheck %s
// CHECK-DAG: %[[ENTRIES:[^ ]+]] = {{.*}}slot = "result.entries"
// CHECK-DAG: %[[VALUES:[^ ]+]] = memref.alloca() : memref<1024xf64>
// CHECK-DAG: %[[FLAGS:[^ ]+]] = memref.alloca() : memref<1024xi8>
// CHECK: memref.store {{.*}}, %[[VALUES]][
// CHECK: memref.store {{.*}}, %[[FLAGS]][
// CHECK: vector.load %[[FLAGS]][
// CHECK: math.cttz
// CHECK: memref.store {{.*}}, %[[ENTRIES]][

// Without the hint, each value is appended in turn.
// RUN: %galley-opt --through=write-result %S/../Inputs/nonzero.mlir \
// RUN:   | FileCheck %s --check-prefix=PLAIN --implicit-check-not=vector.load
// PLAIN: arith.subf
