"""Runs: the driver loop, batches of independent runs, and their statistics."""
