"""The double-form elements in FInAT, UFL and Firedrake."""
