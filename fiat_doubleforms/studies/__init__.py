"""Tables and pictures: convergence studies, and basis functions."""
