"""Lines for the user on standard error."""

import sys
from contextlib import suppress


def tell(message: str) -> None:
    """Print one line. A closed standard error is no reason to stop."""
    if sys.stderr is not None:
        with suppress(OSError):
            sys.stderr.write(f"ssmc: {one_line(message)}\n")
            sys.stderr.flush()


def one_line(text: str) -> str:
    """The text without line breaks, and with control characters spelled out."""
    joined = " ".join(line.strip() for line in text.split("\n"))
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in joined)
