"""Intervals and fits, in NumPy."""
