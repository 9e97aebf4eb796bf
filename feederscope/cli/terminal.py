"""Lines of text for the terminal."""

import os
import sys


def say(line: str) -> None:
    """Print a line that may hold users' names, which must not steer the terminal."""
    text = "".join(letter if letter.isprintable() else "?" for letter in line)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # Whoever read the summary has left, but the result files must still be written.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
