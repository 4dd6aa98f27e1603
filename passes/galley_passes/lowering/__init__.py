"""What upstream's sparsifier lacks: lookups, narrowed loops and results written out of order."""
