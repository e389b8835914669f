"""Preconditioners for PETSc, in Firedrake's manner."""
