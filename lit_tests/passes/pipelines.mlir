// Both pipelines end in the LLVM dialect alone, and call into no runtime library of MLIR's.
// RUN: %galley-opt %S/Inputs/spgemm.mlir | FileCheck %s --implicit-check-not=_mlir_ciface
// RUN: sed 's/bytemap/compressed/' %S/Inputs/spgemm.mlir \
// RUN:   | %galley-opt --pipeline=stock | FileCheck %s --implicit-check-not=_mlir_ciface
// CHECK-NOT: {{ (scf|memref|arith|sparse_tensor|func)\.[a-z]}}
// CHECK: llvm.func @entry(
// CHECK-NOT: {{ (scf|memref|arith|sparse_tensor|func)\.[a-z]}}
