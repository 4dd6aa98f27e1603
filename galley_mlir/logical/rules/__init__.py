"""The rewrites of the logical optimizer, one to a file. `logical.pipeline` has their order."""
