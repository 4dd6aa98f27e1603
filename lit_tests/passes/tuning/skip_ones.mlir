// B's values are never read, and A's still are.
// RUN: %galley-opt --through=skip-ones %S/../Inputs/triangles.mlir | FileCheck %s
// CHECK-DAG: %[[A:[^ ]+]] = {{.*}}slot = "operand0.values"
// CHECK-DAG: %[[B:[^ ]+]] = {{.*}}slot = "operand1.values"
// CHECK: memref.load %[[A]][
// CHECK-NOT: memref.load %[[B]][
// CHECK: arith.constant 1 : i64
// CHECK-NOT: memref.load %[[B]][
