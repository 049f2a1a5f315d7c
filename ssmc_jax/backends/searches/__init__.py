"""Moves that pick their own flips. Each is written once, over parts that differ by device."""
