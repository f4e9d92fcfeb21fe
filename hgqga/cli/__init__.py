"""The `hgqga` command. This is the only package that imports Hydra."""

from hgqga.cli.command import main

__all__ = ["main"]
