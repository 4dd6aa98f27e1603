// The loop over a row also ends once the aggregate is True.
// RUN: %galley-opt --through=exit-early %S/../Inputs/pull.mlir | FileCheck %s
// CHECK: scf.while (%{{[^ ]+}} = %{{[^,]+}}, %[[FOUND:[^ ]+]] =
// CHECK: %[[IS_OPEN:[^ ]+]] = arith.cmpi ne, %[[FOUND]], %c1_i8
// CHECK: arith.andi {{.*}}%[[IS_OPEN]]
// CHECK-NEXT: scf.condition

// A sum has no such value.
// RUN: %galley-opt --through=exit-early %S/../Inputs/spmv.mlir | FileCheck %s --check-prefix=SUM
// SUM: func.func @kernel
// SUM-NOT: scf.while
