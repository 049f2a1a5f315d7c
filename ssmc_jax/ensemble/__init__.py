"""Running many: the loop over time, runs, devices and checkpoints."""
