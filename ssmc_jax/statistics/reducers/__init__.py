"""What is kept of a stream of runs, and the tables that show it."""
