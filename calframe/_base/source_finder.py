"""Keeps Python's cached bytecode from hiding a quick edit to one of the user's modules.

The cache goes by the source's size and by its time in whole seconds.
"""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

from calframe._base.reads import is_own

# Seconds between two edits within which the cache can miss the second, with a margin; chosen.
_QUICK = 3.0


class SourceFinder:
    """Finds modules as Python does, but runs the source itself where the cache is in doubt."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target)
        from_source = spec and type(spec.loader) is SourceFileLoader
        if spec and from_source and spec.origin and _is_in_doubt(spec.origin, spec.cached):
            spec.loader = _UncachedLoader(name, spec.origin)
        return spec


class _UncachedLoader(SourceFileLoader):
    def path_stats(self, path: str) -> dict[str, float]:
        raise OSError  # on which importlib neither reads nor writes the cache


def _is_in_doubt(source: str, cached: str | None) -> bool:
    with suppress(OSError):
        if cached and is_own(os.path.abspath(source)):
            edited = os.path.getmtime(source)
            return time.time() - edited < _QUICK or 0 <= edited - os.path.getmtime(cached) < _QUICK
    return False
