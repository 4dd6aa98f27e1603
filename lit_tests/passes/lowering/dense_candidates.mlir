// A block is computed with no lookup, then again where the scattered row has entries, then tested.
// RUN: %galley-opt --through=write-result %S/../Inputs/masked_top.mlir | FileCheck %s
// CHECK-DAG: %[[ROW:[^ ]+]] = {{.*}}slot = "operand1.level1.scatter32"
// CHECK-DAG: %[[BLOCK:[^ ]+]] = memref.alloca() : memref<2048xf64>
// CHECK: scf.while
// CHECK-NOT: memref.load %[[ROW]]
// CHECK: memref.store {{.*}}, %[[BLOCK]][
// CHECK: vector.load %[[ROW]][
// CHECK: memref.load %[[ROW]][
// CHECK: memref.store {{.*}}, %[[BLOCK]][
// CHECK: vector.load %[[BLOCK]][

// A small kernel tests one value at a time.
// RUN: sed 's/hints = {/&quick = true/' %S/../Inputs/masked_top.mlir \
// RUN:   | %galley-opt --through=write-result \
// RUN:   | FileCheck %s --check-prefix=QUICK --implicit-check-not=vector.load
// QUICK: %[[VALUE:[^ ]+]] = arith.subf
// QUICK: arith.cmpf ugt, %[[VALUE]],
