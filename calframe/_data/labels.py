"""Labels that a slip in typing or encoding has set apart from the rest of their rows."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from itertools import islice, product

import numpy as np

from calframe._base.arrays import Indices
from calframe._base.text import in_words
from calframe._tables.names import TextLevels, even_spaces, level_key, shortened

# The limits below are chosen. A stray label has this many rows at most, and the label that it
# strayed from has this many times as many at least.
_MOST_STRAY_ROWS, _OUTNUMBERED = 2, 3
# difflib's ratio from which two labels are alike. "Site A" and "Site B" have 0.83.
_ALIKE = 0.85
# A shorter label is part of another by chance.
_SHORTEST_PART = 3
# Case can carry meaning in a label of up to this many letters.
_LONGEST_CODE = 2
_MOST_COMPARED = 10_000


def spellings(labels: Sequence[str], listed: Sequence[str] = ()) -> dict[str, str]:
    """The label that each of these spellings stands for.

    Case and spare spaces make no difference, and the commonest spelling is taken. But spellings
    stay apart if the study has `listed` each, or if they are short codes in regular use, as the
    genotypes AA and Aa are.
    """
    levels, counts = TextLevels("", listed), Counter(labels)
    usual: dict[str, str] = {}
    spelling = {}
    for label, count in sorted(counts.items(), key=lambda item: (-item[1], item[0])):
        is_code = count > _MOST_STRAY_ROWS and sum(map(str.isalpha, label)) <= _LONGEST_CODE
        if len(matches := levels.matches(label)) == 1:
            spelling[label] = listed[matches[0]]
        elif is_code and (evened := even_spaces(label)) != usual.get(level_key(label), evened):
            spelling[label] = evened
        else:
            spelling[label] = usual.setdefault(level_key(label), even_spaces(label))
    return spelling


def respelt(name: str, spelling: Mapping[str, str]) -> list[str]:
    """A sentence on the labels of the column `name` that were taken for others, if any were."""
    changed = [f"{a!r} for {b!r}" for a, b in spelling.items() if even_spaces(a) != even_spaces(b)]
    if not changed:
        return []
    return [f"Case makes no difference in {name}, which has {shortened(in_words(changed), 200)}."]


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
