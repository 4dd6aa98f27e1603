// A sum may be reordered and fused. LLVM's vectorizer is left only the dense innermost loop.
// RUN: %galley-opt --through=vectorize %S/../Inputs/spmm.mlir \
// RUN:   | FileCheck %s --implicit-check-not=nnan --implicit-check-not=ninf
// CHECK-DAG: #[[FREE:[^ ]+]] = #llvm.loop_annotation<unroll =
// CHECK-DAG: #[[SCALAR:[^ ]+]] = #llvm.loop_annotation<vectorize =
// CHECK: arith.mulf {{.*}}fastmath<contract>
// CHECK: arith.addf {{.*}}fastmath<reassoc,nsz,contract>
// CHECK: loop_annotation = #[[FREE]]}
// CHECK-COUNT-2: loop_annotation = #[[SCALAR]]}

// A pointwise addition keeps its exact meaning.
// RUN: %galley-opt --through=vectorize %S/../Inputs/add.mlir | FileCheck %s --check-prefix=POINTWISE
// POINTWISE: func.func @kernel
// POINTWISE-NOT: fastmath
