"""The `ssmc` command. Nothing in this package is part of the Python interface."""
