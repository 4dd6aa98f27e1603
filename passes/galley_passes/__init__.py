"""MLIR passes, in Python, for what upstream's sparsifier lacks or does slowly.

`pipeline` has their order. Each is a function in a file of its own name, with an example of IR in
`lit_tests/passes/`. A *fiber* is the run of entries under one parent, such as a CSR row.
"""
