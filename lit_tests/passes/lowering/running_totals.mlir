// Before each entry, the total is repeated over the unstored places. Then the entry is taken in.
// RUN: %galley-opt --through=write-result %S/../Inputs/scan.mlir \
// RUN:   | FileCheck %s --implicit-check-not=workspace.
// CHECK: %[[ENTRIES:[^ ]+]] = {{.*}}slot = "result.entries"
// CHECK: %[[SUM:[^ ]+]] = arith.addf
// CHECK: scf.if
// CHECK: %[[GAP:[^ ]+]] = func.call @scan_value
// CHECK: scf.for
// CHECK: memref.store %[[GAP]], %[[ENTRIES]][
// CHECK: call @scan_step(%{{[^ ]+}}, %[[SUM]])
// CHECK: %[[TOTAL:[^ ]+]] = func.call @scan_value
// CHECK: memref.store %[[TOTAL]], %[[ENTRIES]][
