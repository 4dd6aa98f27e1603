// A top-k gathers a row's values from the bytemap unsorted, and tests them as vectors. It selects
// among those that pass, and sorts and appends only the winners.
// RUN: %galley-opt --through=write-result %S/../Inputs/top_of_product.mlir \
// RUN:   | FileCheck %s --implicit-check-not=order_keys
// CHECK-DAG: %[[RANKS:[^ ]+]] = {{.*}}slot = "workspace.ranks"
// CHECK-DAG: %[[ENTRIES:[^ ]+]] = {{.*}}slot = "result.entries"
// CHECK: galley.loop = 2
// CHECK: call @combine
// CHECK-NOT: %[[ENTRIES]][
// CHECK: arith.cmpf uge, {{.*}} : vector<64xf64>
// CHECK: memref.store {{.*}}, %[[RANKS]][
// CHECK-COUNT-3: call @galley_order_pairs
// CHECK: memref.store {{.*}}, %[[ENTRIES]][

// Rows that are nearly full need no marks, and the smallest are found by the opposite test.
// RUN: sed 's/hints = {/&unmarked = true/; s/"top"/"bottom"/' %S/../Inputs/top_of_product.mlir \
// RUN:   | %galley-opt --through=write-result \
// RUN:   | FileCheck %s --check-prefix=FULL --implicit-check-not=workspace.flags
// FULL: %[[VALUES:[^ ]+]] = {{.*}}slot = "workspace.values"
// FULL: arith.cmpf ule, {{.*}} : vector<64xf64>
// FULL: vector.store {{.*}}, %[[VALUES]][
