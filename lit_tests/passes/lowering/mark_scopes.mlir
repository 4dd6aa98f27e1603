// Each loop's body is marked with its coordinate, and with the positions that it iterates.
// RUN: %galley-opt --through=mark-scopes %S/../Inputs/spmv.mlir \
// RUN:   | FileCheck %s --implicit-check-not=use_tag
// CHECK: scf.for %[[I:[^ ]+]] =
// CHECK-NEXT: "galley.scope"(%[[I]]) {{.*}}galley.loop = 0
// CHECK: scf.for %[[POSITION:[^ ]+]] =
// CHECK: "galley.scope"(%{{.+}}, %[[POSITION]]) {galley.iterated = [0], galley.loop = 1

// A union has three cases in its merge, and a loop for what is left of each side.
// RUN: %galley-opt --through=mark-scopes %S/../Inputs/add.mlir | FileCheck %s --check-prefix=MERGE
// MERGE: scf.while
// MERGE-COUNT-3: galley.iterated = [0, 1], galley.loop = 1
// MERGE: galley.iterated = [0], galley.loop = 1
// MERGE: galley.iterated = [1], galley.loop = 1
