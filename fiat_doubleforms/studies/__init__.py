"""Convergence studies: tables, rates and plots."""
