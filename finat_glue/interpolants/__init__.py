"""Interpolation inside a form."""
