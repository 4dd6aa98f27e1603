"""Factorisations of stored matrices, by LAPACK and SuperLU. They compute in double precision."""
