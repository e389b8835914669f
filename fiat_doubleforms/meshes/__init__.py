"""Triangulations of any dimension, and the checks that every mesh must pass."""
