"""Firedrake, with a module for each of its parts."""
