"""Takes over runs stored under another identity if that is sound or asked for, or says why not."""

from collections.abc import Callable, Mapping

from calframe._base.arrays import Array
from calframe._base.errors import Warn, log
from calframe._identity.dependencies import describe_key, listed
from calframe._identity.salt import matches
from calframe._simulation.attempt import Failure
from calframe._simulation.identity import Request
from calframe._simulation.repeats import agree
from calframe._simulation.store import Store
from calframe._simulation.store_contents import StoredSimulator, choose, simulators, with_kin


class Adoption:
    """Judges the other runs in a `store`. `asked` is the start of an ID that the user vouches for.

    Attributes
    ----------
    unused : dict or None
        The "id" and number of "runs" that were passed over, and "why".
    """

    def __init__(self, store: Store, asked: str | None, warn: Warn) -> None:
        self._store, self._warn, self._identity = store, warn, store.identity
        self._entries = simulators(store.database)
        self._asked = asked and choose(store.database, asked)
        self._flaw = self._identity.provenance.flaw if self._identity.provenance else ""
        self._judged = False
        self.unused: dict[str, object] | None = None

    def consider(self, missing: list[Request], make: Callable[[Request], Array | Failure]) -> None:
        """Adopt what may be. To see what a run reads, it may `make` one of the `missing`."""
        identity, provenance = self._identity, self._identity.provenance
        released = [e for e in self._entries if identity.released in (e.id, *e.families)]
        entry = self._asked or next(iter(released), None)
        if not entry or self._judged or (self._flaw and not self._asked):
            return
        if identity.family in entry.families and not self._asked:
            return
        stored = self._store.runs_of(entry.id, [request.key for request in missing])
        good = [r for r in missing if r.key in stored and not isinstance(stored[r.key][0], Failure)]
        if not stored:
            return
        self._judged, same = True, True
        if provenance and provenance.may_read and good:
            before, now = stored[good[0].key][0], make(good[0])
            same = agree(before, now)
            if beyond := identity.dependencies.beyond(provenance.sources):
                self._flaw = listed([describe_key(key) for key in beyond])
            elif not same:
                self._flaw = "whatever now makes one of them come out differently"
        if self._flaw and not self._asked:
            return
        for related in with_kin(entry, self._entries):
            keys = [key for reads, _ in related.families.values() for key in reads]
            identity.dependencies.assume(keys)
            self._store.admit(related.id, identity.dependencies.states)
        if self._asked:
            differs = "" if same else " One was made again and came out differently."
            self._warn(
                "adopted_runs",
                f"The stored runs of {entry.id} were taken as this simulator's, unchecked."
                f"{differs} Remove adopt_runs now, or it will adopt them after the next edit too.",
            )

    def explain(self, missing: list[Request], refuted: Mapping[str, str]) -> None:
        """Say why the nearest simulator's runs at the `missing` points are not used, once.

        `refuted` has the reason for each ID of which a run came out differently.
        """
        keys = [request.key for request in missing]
        nearest = sorted(self._entries, key=lambda e: (e.id not in refuted, self._distance(e)))
        for entry in [] if self.unused else nearest:
            why = entry.names[2] == self._store.names[2] and (
                refuted.get(entry.id) or self._difference(entry)
            )
            if not (why and self._store.runs_of(entry.id, keys)):
                continue
            kin = with_kin(entry, self._entries)
            count = len({key for related in kin for key in self._store.keys_of(related.id)})
            self.unused = {"id": entry.id, "runs": count, "why": why}
            # YAML might take an ID with none of these letters for a number.
            shown = entry.id if set(entry.id) & set("acdf") else f"\"'{entry.id}'\""
            log.warning(
                "%d stored runs of %s are kept but not reused, because %s. If the outputs are the "
                "same, adopt them with adopt_runs=%s.",
                *(count, entry.label, why, shown),
            )
            return

    def _distance(self, entry: StoredSimulator) -> tuple[bool, bool]:
        identity = self._identity
        return (
            identity.family not in entry.families and entry.id != identity.released,
            entry.label != identity.label,
        )

    def _difference(self, entry: StoredSimulator) -> str:
        identity = self._identity
        if identity.family in entry.families:
            changes = identity.dependencies.changes(entry.families[identity.family][0])
            changed = [describe_key(key) for key in changes]
            return f"{listed(changed)} changed" if changed else ""
        if entry.id == identity.released:
            return self._flaw and f"release 0.1.0 stored them with no record of {self._flaw}"
        for _, parts in entry.families.values():
            now = identity.parts
            changed = [
                name for name in {**now, **parts} if not matches(parts.get(name), now.get(name))
            ]
            if changed and now and parts:
                return f"{listed(changed)} changed"
        return "the simulator or its simulator.version changed"
