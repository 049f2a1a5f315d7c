"""Any number of runs: streamed in chunks, sharded over devices, reduced, and resumable."""
