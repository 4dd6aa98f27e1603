// The fibers' lengths choose between searching the long one and following it.
// RUN: %galley-opt --through=search-from-short-side %S/../Inputs/triangles.mlir | FileCheck %s
// CHECK: "galley.scope"{{.*}}galley.loop = 1
// CHECK: %[[IS_SKEWED:[^ ]+]] = arith.cmpi slt
// CHECK-NEXT: scf.if %[[IS_SKEWED]]
// CHECK: scf.for
// CHECK: call @lower_bound_i32
// CHECK: "galley.scope"{{.*}}galley.loop = 2
// CHECK-NOT: call @lower_bound_i32
// CHECK: "galley.scope"{{.*}}galley.loop = 2
