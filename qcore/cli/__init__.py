"""The `qcore` command."""

from qcore.cli._main import main

__all__ = ["main"]
