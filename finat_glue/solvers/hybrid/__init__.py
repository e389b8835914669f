"""Hybridisation of a mixed form, and iterations on its condensed system."""
