"""The interface of the places where simulator runs happen."""

from abc import ABC


class Executor(ABC):  # noqa: B024
    """Where simulator runs happen."""
