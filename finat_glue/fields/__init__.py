"""Double forms as UFL expressions, with their operators and distributional derivatives."""
