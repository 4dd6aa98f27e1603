// With one entry a row, the inner loop starts at the row's own number.
// RUN: sed 's/"compressed"/"singleton"/' %S/../Inputs/spmv.mlir \
// RUN:   | %galley-opt --through=skip-singleton-positions | FileCheck %s
// CHECK: scf.for %[[I:[^ ]+]] =
// CHECK-NOT: memref.load {{.*}} : memref<?xi32>
// CHECK: scf.for %{{.+}} = %[[I]] to
