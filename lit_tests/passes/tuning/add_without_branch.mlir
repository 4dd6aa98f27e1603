// Where the looked-up operand stores only ones too, a hit adds its term under a mask.
// RUN: sed 's/"scatter"\], required = true/&, ones = true/' %S/../Inputs/triangles.mlir \
// RUN:   | %galley-opt --through=add-without-branch | FileCheck %s
// CHECK: %[[HIT:[^ ]+]] = arith.cmpi ne, {{.*}} : i8
// CHECK-NOT: scf.if
// CHECK: %[[TERM:[^ ]+]] = arith.select %[[HIT]], {{.*}} : i64
// CHECK-NEXT: arith.addi %{{[^,]+}}, %[[TERM]] {galley.accumulates

// A value that must be loaded keeps its branch.
// RUN: %galley-opt --through=add-without-branch %S/../Inputs/triangles.mlir | FileCheck %s --check-prefix=LOAD
// LOAD: %[[HIT:[^ ]+]] = arith.cmpi ne, {{.*}} : i32
// LOAD: scf.if %[[HIT]]
