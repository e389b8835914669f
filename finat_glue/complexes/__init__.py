"""Spaces in sequences: their harmonic fields and decompositions, and the norms of their duals."""
