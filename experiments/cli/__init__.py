"""The `evcoord` command, with a file for each of its commands."""

from .app import main

__all__ = ["main"]
