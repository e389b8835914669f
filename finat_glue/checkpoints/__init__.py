"""Firedrake's `CheckpointFile` for our spaces and meshes."""
