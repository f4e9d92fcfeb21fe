"""What the command prints."""

import os
import sys


def show(*paragraphs: object) -> None:
    """Print with a blank line between. A reader that has left, such as `head`, fails no job."""
    try:
        print(*paragraphs, sep="\n\n", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def warn(text: str) -> None:
    """Write to the error stream."""
    print(text, file=sys.stderr, flush=True)
