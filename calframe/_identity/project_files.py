"""Follows a project's files through a study, and finds the changes that nothing accounts for."""

import os
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice

from calframe._base.reads import stamp
from calframe._base.states import state
from calframe._identity.listing import (
    MOST_FILES,
    Files,
    Listing,
    ctime_of,
    differing,
    mtime_of,
    scan,
    size_of,
)
from calframe._identity.outputs import is_output_file
from calframe._identity.salt import salted

# All of these are chosen. A listing has the digests of this many files, each and all within a size.
_MOST_DIGESTS, _LARGEST_HASHED, _MOST_HASHED_BYTES = 1000, 2**23, 2**26
# A file that changed in this many periods of running is the runs' product, and not being edited.
_PRODUCT = 3
# Enough changes to name in a message.
_ENOUGH = 6


class ProjectFiles:
    """The files below the `roots`, named from the `anchor`. Those of the `study` never count.

    The methods take the files that are `vouched` for, because a digest of them is compared.

    Attributes
    ----------
    inputs : set
        Files that may have changed a run's outputs, and so are never taken for products.
    """

    def __init__(self, anchor: str, roots: Iterable[str], study: Iterable[str]) -> None:
        self.anchor, self._roots = os.path.realpath(anchor), list(map(os.path.realpath, roots))
        self._start = self._now = scan(self.anchor, self._roots)
        script = getattr(sys.modules.get("__main__"), "__file__", None)
        paths = [*study, script] if isinstance(script, str) else study
        self.study = set(map(self._real_name, paths)) | self._printed_to()
        self._rewritten: Counter[str] = Counter()
        self._earlier: dict[str, int] = {}
        self._looks = 0
        self.inputs: set[str] = set()

    @property
    def is_whole(self) -> bool:
        return len(self._start) < MOST_FILES

    def changed_since(self, listing: Listing, vouched: Collection[str]) -> list[str]:
        """The first few files that differed from the `listing` as this study began."""
        least = 1 if listing.running else _PRODUCT
        products = {name for name, times in listing.rewritten.items() if times >= least}
        changed = listing.changes(self._start, self.anchor)
        return self._suspects(changed, vouched, products | set(listing.study))

    def written_after(self, moment: int, vouched: Collection[str]) -> list[str]:
        """The same for runs that have no listing, from a time in nanoseconds."""
        newer = (name for name, entry in self._now.items() if mtime_of(entry) > moment)
        return self._suspects(newer, vouched, set())

    def touched_after(self, moment: int) -> bool:
        """Whether a file was written or put in place after a time in nanoseconds."""
        newer = (name for name, entry in self._now.items() if ctime_of(entry) > moment)
        return bool(self._suspects(newer, (), set()) or self.written_after(moment, ()))

    def continue_from(self, listing: Listing) -> None:
        """Take over what an earlier study of the same simulator learnt."""
        self.study |= set(listing.study)
        self._earlier |= listing.rewritten

    def look_again(self) -> None:
        """End a period in which runs were made."""
        before, self._now = self._now, scan(self.anchor, self._roots)
        self._rewritten.update(differing(before, self._now))
        self._looks += 1

    def edited_meanwhile(self, vouched: Collection[str], written: Collection[str]) -> list[str]:
        """The first few files that changed during the study, and do not seem to be products."""
        return self._suspects(self._edited(written), vouched, set())

    def listing(self, salt: str, written: Collection[str], *, running: bool) -> Listing:
        """The files as the runs found them, and as they left their products."""
        files = self._now | {name: self._start[name] for name in self._edited(written)}
        files = {
            name: entry
            for name, entry in files.items()
            if not is_output_file(os.path.join(self.anchor, name), size_of(entry))
        }
        digests = {name: salted(digest, salt) for name, digest in self._digests(files)}
        return Listing(files, digests, sorted(self.study), self._times_rewritten(written), running)

    def _times_rewritten(self, written: Collection[str]) -> dict[str, int]:
        """By file. Being seen to be `written` by a run counts as one more time."""
        if not self._looks:
            return self._earlier
        traced = set(map(self._real_name, written)) & self._rewritten.keys()
        times = self._rewritten + Counter(traced)
        names = times.keys() - self.inputs
        return {name: times[name] + self._earlier.get(name, 0) for name in sorted(names)}

    def _edited(self, written: Collection[str]) -> list[str]:
        """A file that is new, or that a run was seen to write, is taken for a product."""
        times, traced = self._times_rewritten(written), set(map(self._real_name, written))
        older = [name for name in self._rewritten if name in self._start and name not in traced]
        return [name for name in older if name in self.inputs or times[name] < _PRODUCT]

    def _suspects(
        self, names: Iterable[str], vouched: Collection[str], free: set[str]
    ) -> list[str]:
        free = free | self.study | set(map(self._real_name, vouched))

        def counts(name: str) -> bool:
            if name in free or self._real_name(path := os.path.join(self.anchor, name)) in free:
                return False
            entry = self._now.get(name) or self._start.get(name)
            return not (entry and is_output_file(path, size_of(entry)))

        return list(islice(filter(counts, names), _ENOUGH))

    def _digests(self, files: Files) -> Iterator[tuple[str, str]]:
        room = _MOST_HASHED_BYTES
        for name, entry in islice(files.items(), _MOST_DIGESTS):
            if size_of(entry) <= min(room, _LARGEST_HASHED):
                room -= size_of(entry)
                digest = state(f"file {(path := os.path.join(self.anchor, name))}")
                if (now := stamp(path)) and f"{now[2]} {now[0]} {now[1]} {now[3]}" == entry:
                    yield name, digest

    def _printed_to(self) -> set[str]:
        """The files that this process's output is redirected to."""
        endings = []
        for descriptor in (1, 2):
            with suppress(OSError):
                status = os.fstat(descriptor)
                endings.append((f" {status.st_ino}", status))
        return {
            name
            for ending, status in endings
            for name, entry in self._start.items()
            if entry.endswith(ending) and _is_file(os.path.join(self.anchor, name), status)
        }

    def _real_name(self, path: str) -> str:
        path = os.path.realpath(path)
        with suppress(ValueError):  # on another drive
            return os.path.relpath(path, self.anchor)
        return path


def _is_file(path: str, status: os.stat_result) -> bool:
    with suppress(OSError):
        return os.path.samestat(os.stat(path), status)
    return False
