"""Runs the `hgqga` command as `python -m hgqga`."""

import sys

from hgqga.cli import main

if __name__ == "__main__":
    sys.exit(main())
