"""Run by the tests and by each program that they start."""

import gc

# Imports and compilers make millions of objects, which the collector would scan again and again.
gc.set_threshold(2_000_000, 20, 20)
