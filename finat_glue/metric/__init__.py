"""A metric: its checks, its connection, and tensor calculus in it."""
