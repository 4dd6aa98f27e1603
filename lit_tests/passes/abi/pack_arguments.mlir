// The entry takes one frame, whose words are the operands' buffers and then the listed slots.
// RUN: %galley-opt --through=pack-arguments %S/../Inputs/spmv.mlir \
// RUN:   | FileCheck %s --implicit-check-not=galley.scope
// CHECK: module attributes {galley.slots = [{{.*}}"result.values"
// CHECK: func.func private @kernel({{.*}}!llvm.ptr {llvm.noalias}
// CHECK: func.func @entry(%[[FRAME:.+]]: !llvm.ptr) -> i64
// CHECK: llvm.getelementptr %[[FRAME]][0]
// CHECK: call @kernel(
