// Both pipelines end in the LLVM dialect alone, and call into no runtime library of MLIR's.
// RUN: %galley-opt %S/Inputs/spgemm.mlir | FileCheck %s --implicit-check-not=_mlir_ciface
// RUN: sed 's/bytemap/compressed/' %S/Inputs/spgemm.mlir \
// RUN:   | %galley-opt --pipeline=stock | FileCheck %s --implicit-check-not=_mlir_ciface
// CHECK-NOT: {{ (scf|memref|arith|sparse_tensor|func)\.[a-z]}}
// CHECK: llvm.func @entry(
// CHECK-NOT: {{ (scf|memref|arith|sparse_tensor|func)\.[a-z]}}

// The driver can time, print and verify after every pass, ours and upstream's.
// RUN: %galley-opt --timing --print-after-all --verify-each %S/Inputs/spmv.mlir 2>&1 >/dev/null \
// RUN:   | FileCheck %s --check-prefix=EACH
// EACH: // insert-stand-ins: {{[0-9.]+}} ms
// EACH-NEXT: // IR after insert-stand-ins
// EACH: linalg.generic
// EACH: // IR after sparsification
// EACH: scf.for
// EACH: // IR after convert-scf-to-cf
// EACH: cf.br
// EACH: // IR after reconcile-unrealized-casts
