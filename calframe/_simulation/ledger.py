"""A study's dealings with its store, if it has one, and what the result must say about them."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from calframe._base.arrays import Array
from calframe._base.errors import CalframeError, InputError, log
from calframe._base.project import outdated_files
from calframe._base.reads import is_own
from calframe._base.secrets import Secrets
from calframe._base.states import large_digests, learn_digests
from calframe._identity.dependencies import describe_key
from calframe._identity.project_files import ProjectFiles
from calframe._identity.studies import OpenedStudies, studies_using
from calframe._identity.trace import Reads
from calframe._simulation.adoption import Adoption
from calframe._simulation.attempt import Failure, Watch
from calframe._simulation.database import StoreLocked
from calframe._simulation.identity import Fallback, Request, identify, remember_origin
from calframe._simulation.provenance import FunctionProvenance
from calframe._simulation.recheck import Recheck, Repeat
from calframe._simulation.serialization import PortableSimulator
from calframe._simulation.simulator import Provenance, Signature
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
        self._recheck: Recheck | None = None
        self.secrets = Secrets()
        if path is None:
            if adopt is not None:
                raise InputError("adopt_runs needs a store, and this study has none. Remove it.")
            return
        studies = studies_using(Path(path))
        self.secrets = studies.secrets
        with self._project.importing():
            identity = identify(self._simulator, signature, fallback)
        if identity is None:
            self._warn_aloud(
                f"Runs are not kept in {path}: the simulator holds something that cannot be "
                "compared between studies. Create that inside the function, or set "
                "simulator.version."
            )
            return
        label = identity.label
        identity = replace(identity, label=self.secrets.conceal(label))
        rules = self._simulator.limits, self._simulator.retry_failed
        self._store = Store(Path(path), identity, signature, *rules)
        try:
            if label != identity.label:  # earlier releases stored the secrets in it
                self._store.relabel(label)
            self._adoption = Adoption(self._store, adopt, self._warn)
            if files := _project_files(identity.provenance, self._project.folders, studies):
                self._recheck = Recheck(self._store, files, self._warn)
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

    @property
    def rechecked(self) -> str:
        return self._recheck.passed if self._recheck else ""

    def example(self) -> Request | None:
        """A stored run that has worked, if this study can ask for it."""
        with suppress(KeyError, ValueError):  # its levels are not this study's
            if self._store and (named := self._store.example()):
                x, theta = named
                return Request.from_names(x, theta, self._signature, self._simulator.by_name)
        return None

    def stored(self) -> list[Request]:
        """All the stored runs that this study can ask for."""
        requests = []
        for x, theta in self._store.places() if self._store else ():
            with suppress(KeyError, ValueError):  # its levels are not this study's
                by_name = self._simulator.by_name
                requests.append(Request.from_names(x, theta, self._signature, by_name))
        return requests

    def find(self, requests: list[Request]) -> dict[str, Array | Failure]:
        return self._store.find(request.key for request in requests) if self._store else {}

    def adopt(self, missing: list[Request], make: Callable[[Request], Array | Failure]) -> None:
        if self._adoption:
            with suppress(StoreLocked):
                self._adoption.consider(missing, make)

    def recheck(
        self, missing: list[Request], results: Mapping[str, Array | Failure], repeat: Repeat
    ) -> list[tuple[Request, Array | Failure]] | None:
        """See `Recheck.settle_one`."""
        with suppress(StoreLocked):
            return self._recheck.settle_one(missing, results, repeat) if self._recheck else None
        return None

    def check_after_runs(self, runs: list[tuple[Request, Array]], repeat: Repeat) -> None:
        if self._recheck:
            self._recheck.check_after_runs(runs, repeat)

    def explain(self, missing: list[Request]) -> None:
        if self._adoption:
            with suppress(StoreLocked):
                self._adoption.explain(missing, self._recheck.refuted if self._recheck else {})

    def claim(self, request: Request) -> bool:
        return self._store is None or self._store.claims.take(request.key)

    def release(self, requests: Iterable[Request]) -> None:
        if self._store:
            for request in requests:
                self._store.claims.release(request.key)

    def note(self, reads: Reads) -> None:
        """Take in what a run read, before it is recorded."""
        learn_digests(reads.digests)
        if self._store:
            self._store.identity.dependencies.add(reads)
        if self._recheck:
            self._recheck.note_run()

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
        try:
            with suppress(CalframeError):  # without its listing, the next study checks a run
                if self._recheck:
                    self._recheck.close()
        finally:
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

    def _warn(self, code: str, message: str) -> None:
        self._warnings.append((code, message))

    def _warn_aloud(self, message: str) -> None:
        """Before the runs are spent, and in the result."""
        log.warning("%s", message)
        self._warnings.append(("runs_not_stored", message))


def _project_files(
    provenance: Provenance | None, folders: Iterable[str], studies: OpenedStudies
) -> ProjectFiles | None:
    """The folders of the study and of the simulator's code. None if no file there can matter."""
    sealed = isinstance(provenance, FunctionProvenance) and provenance.self_contained
    if provenance is None or sealed:
        return None
    # The folder of a function that has no file of the user's is only the working directory.
    has_home = any(source.is_relative_to(provenance.folder) for source in provenance.sources)
    anchor = str(provenance.folder if has_home else studies.folder or provenance.folder)
    roots = filter(is_own, [anchor, *folders, str(studies.folder or anchor)])
    return ProjectFiles(anchor, roots, map(str, studies.files))
