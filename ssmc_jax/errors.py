"""The package's own errors and warnings."""


class InputError(ValueError):
    """A file or problem that cannot be used. The message is one line: where, then why."""


class InputWarning(UserWarning):
    """A file that was read, but may not mean what its author thought."""


class SimulationError(RuntimeError):
    """A run whose law would be wrong: a NaN energy, a negative rate or a time step too large."""


class TooLargeError(MemoryError):
    """A request refused before allocating, with its size and the limit."""


class NotDifferentiableError(TypeError):
    """A derivative that would silently be zero or wrong."""
