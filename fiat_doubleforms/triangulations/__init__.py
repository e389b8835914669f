"""Global spaces and curvature on triangulations of any dimension, with NumPy and SciPy."""
