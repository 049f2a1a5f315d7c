"""The moves of the sweep kernel: each mover offers every bit of every walker one flip a sweep.

A mover takes `(space, words, offers)` and gives a `Moved`. They differ in speed, not in law.
"""
