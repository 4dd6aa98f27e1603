// The loops read and write the caller's buffers, and no tensor operation is left to copy them.
// RUN: %galley-opt --through=bind-buffers %S/../Inputs/spmv.mlir \
// RUN:   | FileCheck %s --implicit-check-not=bufferization.
// CHECK-LABEL: func.func @kernel
// CHECK-DAG: %[[POSITIONS:[^ ]+]] = {{.*}}slot = "operand0.positions1"
// CHECK-DAG: %[[X:[^ ]+]] = {{.*}}slot = "operand1.values"
// CHECK-DAG: %[[Y:[^ ]+]] = {{.*}}slot = "result.values"
// CHECK-NOT: sparse_tensor.
// CHECK: memref.load %[[POSITIONS]][
// CHECK: memref.load %[[X]][
// CHECK: memref.store {{.*}}, %[[Y]][
