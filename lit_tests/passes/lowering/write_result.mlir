// In order: an entry is appended if the buffer has room, and needs no workspace.
// RUN: %galley-opt --through=write-result %S/../Inputs/add.mlir \
// RUN:   | FileCheck %s --implicit-check-not=workspace.
// CHECK-DAG: slot = "result.entries"
// CHECK-DAG: slot = "result.limit"
// CHECK: scf.while
// CHECK: %[[SUM:[^ ]+]] = arith.addf
// CHECK: arith.cmpi slt
// CHECK-NEXT: scf.if
// CHECK: memref.store %[[SUM]],
// CHECK-NOT: memref<?x?xf64>

// Out of order: a row gathers in a bytemap, and is then put in order and appended.
// RUN: %galley-opt --through=write-result %S/../Inputs/spgemm.mlir \
// RUN:   | FileCheck %s --check-prefix=BYTEMAP
// BYTEMAP-DAG: %[[FLAGS:[^ ]+]] = {{.*}}slot = "workspace.flags"
// BYTEMAP-DAG: %[[ENTRIES:[^ ]+]] = {{.*}}slot = "result.entries"
// BYTEMAP: "galley.scope"(%[[K:[^,]+]], {{.*}}galley.loop = 2
// BYTEMAP: memref.store {{.*}}, %[[FLAGS]][%[[K]]]
// BYTEMAP: call @combine
// BYTEMAP: call @galley_order_keys
// BYTEMAP: memref.store {{.*}}, %[[ENTRIES]][

// A crowded bytemap marks bits, and reads them back in order with no list of keys.
// RUN: sed 's/hints = {/&crowded = true/' %S/../Inputs/spgemm.mlir \
// RUN:   | %galley-opt --through=write-result \
// RUN:   | FileCheck %s --check-prefix=BITS --implicit-check-not=keys
// BITS: %[[BITS:[^ ]+]] = {{.*}}slot = "workspace.bits"
// BITS: galley.loop = 2
// BITS: memref.store {{.*}}, %[[BITS]][
// BITS: call @combine
// BITS: vector.load %[[BITS]][
// BITS: math.cttz

// Or in a hash table, which is probed and has no buffer as long as the extent.
// RUN: sed 's/bytemap/hash/' %S/../Inputs/spgemm.mlir \
// RUN:   | %galley-opt --through=write-result | FileCheck %s --check-prefix=HASH
// HASH: %[[TABLE:[^ ]+]] = {{.*}}slot = "workspace.table"
// HASH-NOT: workspace.flags
// HASH: galley.loop = 2
// HASH: scf.while
// HASH-NEXT: memref.load %[[TABLE]][
// HASH: call @combine
