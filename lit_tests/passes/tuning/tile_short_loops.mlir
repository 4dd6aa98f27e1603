// A loop over tiles of k encloses the one over j, and the tile is stored once, after it.
// RUN: sed 's/hints = {/&tile = 16/' %S/../Inputs/spmm.mlir \
// RUN:   | %galley-opt --through=tile-short-loops | FileCheck %s
// CHECK: galley.loop = 0
// CHECK: scf.for {{.*}} step %c16
// CHECK: galley.loop = 1
// CHECK-NOT: scf.for
// CHECK: vector.maskedload {{.*}}vector<16xf64>
// CHECK: arith.addf {{.*}} : vector<16xf64>
// CHECK: } {"Emitted from"
// CHECK: vector.maskedstore

// Without masks, 28 lanes are a vector that ends with the tile, and two from its start.
// RUN: sed 's/hints = {/&span = 28/' %S/../Inputs/spmm.mlir \
// RUN:   | %galley-opt --through=tile-short-loops \
// RUN:   | FileCheck %s --check-prefix=SPAN --implicit-check-not=masked
// SPAN: galley.loop = 1
// SPAN-NOT: scf.for
// SPAN: arith.addf {{.*}} : vector<4xf64>
// SPAN: arith.addf {{.*}} : vector<16xf64>
// SPAN: arith.addf {{.*}} : vector<8xf64>
// SPAN: } {"Emitted from"
// SPAN-COUNT-3: vector.store

// RUN: %galley-opt --through=tile-short-loops %S/../Inputs/spmm.mlir \
// RUN:   | FileCheck %s --check-prefix=UNASKED
// UNASKED: func.func @kernel
// UNASKED-NOT: vector<

// A long sum counts its terms, and moves the tile into a second total when the period is over.
// RUN: sed -e 's/f64/f32/g' -e 's/hints = {/&tile = 16, flush = true/' %S/../Inputs/spmm.mlir \
// RUN:   | %galley-opt --through=tile-short-loops | FileCheck %s --check-prefix=FLUSH
// FLUSH: slot = "flush.period"
// FLUSH: galley.loop = 1
// FLUSH: scf.if
// FLUSH-COUNT-2: arith.subf {{.*}} : vector<16xf32>
// FLUSH: } {"Emitted from"
// FLUSH: arith.addf {{.*}} : vector<16xf32>
// FLUSH: vector.maskedstore
