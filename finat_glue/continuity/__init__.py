"""Which form an expression is, and whether it is continuous enough for a derivative."""
