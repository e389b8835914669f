"""Integrals over the faces of cells."""
