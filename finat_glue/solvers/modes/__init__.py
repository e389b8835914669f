"""Eigenvalues, with none missed."""
