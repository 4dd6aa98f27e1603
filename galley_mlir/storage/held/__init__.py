"""Tensors cut into blocks that Dask holds or can make. Importing this package imports Dask."""
