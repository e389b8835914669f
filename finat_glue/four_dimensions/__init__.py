"""Meshes of 4-simplices, or pentatopes, and all that Firedrake and its libraries lack for them."""
