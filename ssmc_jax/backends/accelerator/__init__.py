"""Layouts for a GPU or TPU, which update many variables at once."""
