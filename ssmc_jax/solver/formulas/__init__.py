"""Work on a whole MaxSAT formula before a search, in NumPy: exact reductions, and first guesses."""
