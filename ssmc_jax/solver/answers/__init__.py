"""Exact work on single assignments, in NumPy: descents, merges, proofs and the best so far."""
