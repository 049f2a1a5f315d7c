"""Lines for the user on standard error."""

import sys
from contextlib import suppress

from ssmc_jax.core.errors import printable


def tell(message: str) -> None:
    """Print one line. A closed standard error is no reason to stop."""
    if sys.stderr is not None:
        with suppress(OSError):
            sys.stderr.write(f"ssmc: {one_line(message)}\n")
            sys.stderr.flush()


def one_line(text: str) -> str:
    """The text without line breaks, and with control characters spelled out."""
    return printable(" ".join(line.strip() for line in text.split("\n")))
