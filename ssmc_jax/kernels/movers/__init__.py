"""The moves of the sweep kernel: each mover offers every bit of every walker one flip a sweep.

A mover takes a `Job` and its `Walkers`, and gives a `Moved`. All keep Gibbs's law.
"""
