"""Pytrees, random streams, faults, errors and files: what all else stands on."""
