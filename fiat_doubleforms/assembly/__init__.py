"""Global spaces and curvature on a triangulation, with NumPy and SciPy."""
