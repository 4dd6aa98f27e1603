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

// With at_entries, the unstored places count towards the total, but nothing is written there.
// RUN: sed 's/fill = 1}/fill = 1, at_entries = true}/' %S/../Inputs/scan.mlir \
// RUN:   | %galley-opt --through=write-result - | FileCheck %s --check-prefix=THIN
// THIN: scf.if
// THIN: call @scan_step
// THIN-NOT: scf.for
// THIN: call @scan_step
