"""Tells runs that fail by their θ from those that fail because of where or when they ran."""

from collections import defaultdict

from calframe._simulation.attempt import Failure
from calframe._simulation.identity import Request

# Failures in a row that call for a check; chosen.
_STREAK = 5
Scope = tuple[object, ...]


class Streaks:
    """The failures since the last success: anywhere, on each machine, and on each worker.

    A failure is held until it is clear that it belongs to no streak.
    """

    def __init__(self) -> None:
        self._failed: dict[Scope, list[str]] = defaultdict(list)
        self._limits: dict[Scope, int] = defaultdict(lambda: _STREAK)
        self._held: dict[str, tuple[Request, Failure]] = {}

    def succeeded(self, place: Scope) -> list[tuple[Request, Failure]]:
        """Note a success. Returns the failures that it shows to stand alone."""
        for scope in _scopes(place):
            self._failed.pop(scope, None)
        open_ = {key for keys in self._failed.values() for key in keys}
        return [self._held.pop(key) for key in list(self._held) if key not in open_]

    def failed(self, request: Request, failure: Failure, place: Scope) -> list[Request]:
        """Note a failure. Returns the runs that are not to be recorded as failed."""
        self._held[request.key] = request, failure
        dropped = [] if failure.lasting else [request.key]
        for scope in _scopes(place):
            self._failed[scope].append(request.key)
            dropped += self._failed[scope] if len(self._failed[scope]) >= _STREAK else []
        return [self._held.pop(key)[0] for key in dict.fromkeys(dropped) if key in self._held]

    def suspect(self, place: Scope) -> tuple[Scope, int] | None:
        """The widest scope around `place` whose streak calls for a check, and its length."""
        lengths = [(scope, len(self._failed.get(scope, ()))) for scope in _scopes(place)]
        return next((pair for pair in lengths if pair[1] >= self._limits[pair[0]]), None)

    def clear(self, place: Scope) -> None:
        """A check there has passed, so failures are common: wait longer before the next."""
        for scope in _scopes(place):
            self._limits[scope] *= 2

    def release(self) -> list[tuple[Request, Failure]]:
        """All the failures still held."""
        held, self._held = list(self._held.values()), {}
        return held


def _scopes(place: Scope) -> list[Scope]:
    return list(dict.fromkeys([(), place[:1], place]))
