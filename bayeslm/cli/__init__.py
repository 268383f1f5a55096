"""The ``bayeslm`` command. docs/cli.md is its manual."""

from bayeslm.cli.program import main

__all__ = ["main"]
