// A looked-up level turns dense, so that the sparsifier will not merge with it. Each loop gets a tag.
// RUN: %galley-opt --through=insert-stand-ins %S/../Inputs/triangles.mlir | FileCheck %s
// CHECK: #[[CSR:[^ ]+]] = {{.*}}(d0 : dense, d1 : compressed)
// CHECK: #[[STAND_IN:[^ ]+]] = {{.*}}(d0 : dense, d1 : dense)
// CHECK: func.func @kernel({{.*}}#[[CSR]]>, {{.*}}#[[CSR]]>, %arg2: tensor<?x?xi64, #[[STAND_IN]]>
// CHECK-COUNT-3: galley.use_tag

// A sparse result turns dense, so that it may be written out of order.
// RUN: %galley-opt --through=insert-stand-ins %S/../Inputs/spgemm.mlir \
// RUN:   | FileCheck %s --check-prefix=RESULT
// RESULT: func.func @kernel({{.*}}) -> tensor<?x?xf64> attributes
// RESULT-NOT: tensor.empty
