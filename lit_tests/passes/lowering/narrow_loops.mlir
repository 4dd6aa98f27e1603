// The outermost loop runs over the caller's slice.
// RUN: %galley-opt --through=narrow-loops %S/../Inputs/triangles.mlir | FileCheck %s
// CHECK: %[[START:[^ ]+]] = {{.*}}slot = "slice.start"
// CHECK: scf.for %{{.+}} = %[[START]] to
// CHECK-NOT: lower_bound

// Under `j < k`, the loop over k starts where a search finds the first coordinate above j.
// RUN: sed 's/narrowings = \[/&{loop = 2, relation = ">", outer = 1}/' %S/../Inputs/triangles.mlir \
// RUN:   | %galley-opt --through=narrow-loops | FileCheck %s --check-prefix=ABOVE
// ABOVE: "galley.scope"(%[[J:[^,]+]], {{.*}}galley.loop = 1
// ABOVE: arith.addi {{.*}}%[[J]]
// ABOVE: call @lower_bound_i32
// ABOVE: galley.loop = 2
