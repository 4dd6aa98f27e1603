"""Passes for what upstream's sparsifier lacks: lookups, narrowed loops and unordered writes."""
