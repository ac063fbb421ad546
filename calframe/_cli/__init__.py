"""The `calframe` command, and all that it prints."""

from calframe._cli.commands import main

__all__ = ["main"]
