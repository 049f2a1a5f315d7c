"""What carries anneals out: the compiled program, its cache, and the threads."""
