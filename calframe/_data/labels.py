"""Group labels that a slip in typing or encoding has set apart from the rest of their series."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from itertools import islice, product

import numpy as np

from calframe._base.arrays import Indices
from calframe._tables.names import shortened

# The limits below are chosen. A stray label has this many rows at most, and the label that it
# strayed from has this many times as many at least.
_MOST_STRAY_ROWS, _OUTNUMBERED = 2, 3
# difflib's ratio from which two labels are alike. "Site A" and "Site B" have 0.83.
_ALIKE = 0.85
# A shorter label is part of another by chance.
_SHORTEST_PART = 3
_MOST_COMPARED = 10_000


def evenly_spaced(labels: Sequence[str]) -> list[str]:
    """The `labels`, with those that look the same, spaces aside, spelt as most rows are."""
    usual: dict[str, str] = {}
    spelling = {
        label: usual.setdefault(" ".join(unicodedata.normalize("NFC", label).split()), label)
        for label, _ in Counter(labels).most_common()
    }
    return [spelling[label] for label in labels]


def stray_labels(
    source: str, name: str, labels: Sequence[str], group: Indices, places: Indices
) -> Iterator[tuple[str, str]]:
    """A warning for each label of very few rows that is nearly that of a longer series."""
    if not labels:
        return
    counts = np.bincount(group[group >= 0], minlength=len(labels))
    rare = np.flatnonzero(counts <= _MOST_STRAY_ROWS).tolist()
    pairs = product(rare, np.flatnonzero(counts >= _OUTNUMBERED).tolist())
    warned = set()
    for stray, other in islice(pairs, _MOST_COMPARED):
        outnumbered = counts[other] >= _OUTNUMBERED * counts[stray]
        if stray not in warned and outnumbered and _alike(labels[stray], labels[other]):
            warned.add(stray)
            yield (
                "suspect_value",
                f"{source}, data row {places[group == stray][0]}: {name} is "
                f"{shortened(labels[stray])!r}, and {shortened(labels[other])!r} in "
                f"{counts[other]} other rows. They were run as two experiments. If they are one, "
                "spell them alike.",
            )


def _alike(stray: str, other: str) -> bool:
    stray, other = shortened(stray).casefold(), shortened(other).casefold()
    if stray != other and re.sub(r"\d", "", stray) == re.sub(r"\d", "", other):
        return False  # numbered experiments
    # A wrong encoding changes only the letters outside ASCII, and markup only adds to a label.
    plain_stray, plain_other = (re.sub(r"[^a-z0-9]", "", label) for label in (stray, other))
    if len(plain_other) >= _SHORTEST_PART and plain_other in plain_stray:
        return True
    return SequenceMatcher(None, stray, other).ratio() >= _ALIKE
