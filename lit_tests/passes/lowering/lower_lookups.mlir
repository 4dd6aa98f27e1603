// No protocol merges, and with each of them a miss skips the product.

// Scatter: the row is spread once for each i, indexed in the innermost loop, and then wiped.
// RUN: %galley-opt --through=lower-lookups %S/../Inputs/triangles.mlir \
// RUN:   | FileCheck %s --implicit-check-not=scf.while
// CHECK: slot = "operand2.level1.scatter32"
// CHECK: galley.loop = 0
// CHECK: scf.for
// CHECK: memref.store
// CHECK: galley.loop = 1
// CHECK: "galley.scope"(%[[K:[^,]+]], {{.*}}galley.loop = 2
// CHECK-NEXT: memref.load %{{.+}}[%[[K]]]
// CHECK: scf.if
// CHECK: arith.muli {{.*}} : i64
// CHECK: scf.for
// CHECK: memref.store

// RUN: sed 's/scatter/search/' %S/../Inputs/triangles.mlir \
// RUN:   | %galley-opt --through=lower-lookups | FileCheck %s --check-prefix=SEARCH
// SEARCH: "galley.scope"(%[[K:[^,]+]], {{.*}}galley.loop = 2
// SEARCH: call @lower_bound_i32({{.*}}, %[[K]])
// SEARCH: scf.if
// SEARCH: arith.muli {{.*}} : i64

// A bytemap's position is the count of the bits below the coordinate's.
// RUN: sed 's/scatter/bytemap/' %S/../Inputs/triangles.mlir \
// RUN:   | %galley-opt --through=lower-lookups | FileCheck %s --check-prefix=BYTEMAP
// BYTEMAP: %[[TABLE:[^ ]+]] = {{.*}}slot = "operand2.level1.bytemap"
// BYTEMAP: "galley.scope"{{.*}}galley.loop = 2
// BYTEMAP: memref.load %[[TABLE]][
// BYTEMAP: math.ctpop
// BYTEMAP: scf.if

// RUN: sed 's/scatter/hash/' %S/../Inputs/triangles.mlir \
// RUN:   | %galley-opt --through=lower-lookups | FileCheck %s --check-prefix=HASH
// HASH: %[[TABLE:[^ ]+]] = {{.*}}slot = "operand2.level1.hash"
// HASH: "galley.scope"{{.*}}galley.loop = 2
// HASH: scf.while
// HASH-NEXT: memref.load %[[TABLE]][
// HASH: scf.if
