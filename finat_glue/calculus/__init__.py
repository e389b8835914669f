"""Operators on double forms, as UFL expressions."""
