"""Meshes for Firedrake."""
