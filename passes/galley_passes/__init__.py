"""MLIR passes, in Python, for what upstream's sparsifier lacks or does slowly."""
