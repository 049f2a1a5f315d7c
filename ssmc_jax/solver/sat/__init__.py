"""The SAT oracle: feasible points and proofs from CaDiCaL, in a child process."""
