"""A study's dealings with its store, if it has one, and what the result must say about them."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from calframe._base.arrays import Array
from calframe._base.errors import InputError, log
from calframe._base.project import outdated_files
from calframe._base.states import large_digests, learn_digests
from calframe._identity.dependencies import describe_key
from calframe._identity.trace import Reads
from calframe._simulation.adoption import Adoption
from calframe._simulation.attempt import Failure, Watch
from calframe._simulation.database import StoreLocked
from calframe._simulation.identity import Fallback, Request, identify, remember_origin
from calframe._simulation.serialization import PortableSimulator
from calframe._simulation.simulator import Signature
from calframe._simulation.store import Store


class Ledger:
    """The store at `path` for one simulator. Without one, it finds nothing and keeps nothing."""

    def __init__(
        self,
        portable: PortableSimulator,
        signature: Signature,
        path: Path | None,
        fallback: Fallback,
        adopt: str | None,
        warnings: list[tuple[str, str]],
    ) -> None:
        self._simulator, self._project = portable.open(), portable.project
        self._signature, self._fallback, self._warnings = signature, fallback, warnings
        self._store: Store | None = None
        self._adoption: Adoption | None = None
        if path is None:
            if adopt is not None:
                raise InputError("adopt_runs needs a store, and this study has none. Remove it.")
            return
        with self._project.importing():
            identity = identify(self._simulator, signature, fallback)
        if identity is None:
            self._warn_aloud(
                f"Runs are not kept in {path}: the simulator holds something that cannot be "
                "compared between studies. Create that inside the function, or set "
                "simulator.version."
            )
            return
        rules = self._simulator.limits, self._simulator.retry_failed
        self._store = Store(Path(path), identity, signature, *rules)
        try:
            self._adoption = Adoption(self._store, adopt, lambda *said: warnings.append(said))
        except BaseException:
            self._store.close()
            raise

    @property
    def watch(self) -> Watch | None:
        """How runs are to record what they read."""
        if not (self._store and (provenance := self._store.identity.provenance)):
            return None
        return Watch(provenance.in_process, tuple(map(str, provenance.files)), large_digests())

    @property
    def unused(self) -> dict[str, object] | None:
        return self._adoption.unused if self._adoption else None

    def example(self) -> Request | None:
        """A stored run that has worked, if this study can ask for it."""
        with suppress(KeyError, ValueError):  # its levels are not this study's
            if self._store and (named := self._store.example):
                x, theta = named
                return Request.from_names(x, theta, self._signature, self._simulator.by_name)
        return None

    def find(self, requests: list[Request]) -> dict[str, Array | Failure]:
        return self._store.find(request.key for request in requests) if self._store else {}

    def adopt(self, missing: list[Request], make: Callable[[Request], Array | Failure]) -> None:
        if self._adoption:
            with suppress(StoreLocked):
                self._adoption.consider(missing, make)

    def explain(self, missing: list[Request]) -> None:
        if self._adoption:
            with suppress(StoreLocked):
                self._adoption.explain(missing)

    def claim(self, request: Request) -> bool:
        return self._store is None or self._store.claims.take(request.key)

    def release(self, requests: Iterable[Request]) -> None:
        if self._store:
            for request in requests:
                self._store.claims.release(request.key)

    def note(self, reads: Reads) -> None:
        """Take in what a run read, before it is recorded."""
        learn_digests(reads.digests)
        if self._store and (missed := self._store.identity.dependencies.add(reads)):
            self._store.amend(missed)

    def record(self, runs: Iterable[tuple[Request, Array | Failure]]) -> None:
        if store := self._store:
            for request, result in runs:
                store.record(request, result)
                if store.unkept == 1 and "runs_not_stored" not in dict(self._warnings):
                    self._warn_aloud(
                        f"New runs are not kept: {store.database.path} and its folder are "
                        "read-only. Copy it to where you may write, and set `store` to the copy."
                    )

    def close(self, *, ran: bool) -> None:
        if self._store is None:
            return
        self._store.close()
        identity = self._store.identity
        if identity.provenance is None:
            return
        if ran:
            with self._project:
                remember_origin(identity, self._simulator, self._fallback)
        changed = [describe_key(key) for key in identity.dependencies.unsteady()]
        outdated = outdated_files() & set(map(str, identity.provenance.sources))
        if changed or outdated:
            what = min(changed) if changed else f"the file {min(outdated)}"
            message = (
                f"The simulator uses {what}, which changed after it was first read, so its runs "
                "may be of the old version or of both. Run the study again in a new Python process."
            )
            self._warnings.append(("simulator_changed", message))

    def _warn_aloud(self, message: str) -> None:
        """Before the runs are spent, and in the result."""
        log.warning("%s", message)
        self._warnings.append(("runs_not_stored", message))
