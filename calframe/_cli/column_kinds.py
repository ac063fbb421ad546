"""What a column's name and cells say of it, whatever the other columns are."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from calframe._base.arrays import Array
from calframe._data.censoring import without_signs
from calframe._tables.cells import could_be_unit, is_number
from calframe._tables.names import INDEX, level_key

# Chosen: with more distinct values than this, a column holds no levels and no codes.
MAX_LEVELS = 12

_NOISE = {"sd", "std", "stdev", "stddev", "stderr", "sem", "uncertainty", "deviation"}
# These also name quantities: sigma is a stress, and Se an element.
PERHAPS_NOISE = {"sigma", "σ", "se", "err", "error", "noise"}
_FILLERS = {"standard", "dev", "of", "measurement"}
_COUNTERS = {
    *("row", "index", "idx", "no", "nr", "num", "number", "run", "sample", "specimen", "test"),
    *("trial", "obs", "observation", "case", "shot", "serial", "experiment", "unnamed"),
    *("rep", "replicate", "repeat", "repetition", "record", "scan", "line", "seq", "sequence"),
}
_NOTES = {"note", "notes", "comment", "comments", "remark", "remarks", "description"}
AXES = {"x", "t", "time", "step", "cycle", "cycles", "hour", "hours", "day", "days", "week"}
_ERRORS = {"err", "error", "errors"}
_FLAGS = {"flag", "flags", "qc", "qa", "status", "quality"}
_WHOLE = re.compile(r"-?\d+([.,]0*)?")


def words_of(name: str) -> list[str]:
    """The words of a name, without a unit in brackets."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", re.sub(r"(?<=\s)[(\[].*[)\]]$", "", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def distinct_levels(texts: Sequence[str]) -> list[str]:
    first: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        first.setdefault(level_key(text), text)
    return list(first.values())


def holds_numbers(texts: Sequence[str]) -> bool:
    """A stray text does not make a column text: it has to be refused as a typing error."""
    # Bands such as <5 and >5 are levels, unless they stand among numbers.
    counts = Counter(without_signs(texts)[0] if sum(map(is_number, set(texts))) > 2 else texts)
    words = {text: count for text, count in counts.items() if not is_number(text)}
    grades = len(counts) <= MAX_LEVELS and all(
        count > 1 and (could_be_unit(text) or text[0].isdigit()) for text, count in words.items()
    )
    return not words or (2 * sum(words.values()) < len(texts) and not grades)


def why_unfit(name: str, texts: Sequence[str], header: Sequence[str], fullest: int) -> str | None:
    """Why the name and the cells that are not missing rule the column out."""
    if not texts or 2 * len(texts) < fullest:
        return "mostly empty" if texts else "empty"
    if reason := _why_identifier(name, texts, len(header)):
        return reason
    if holds_numbers(texts):
        return (
            "whole numbers that may be error codes" if _holds_codes(name, texts, header) else None
        )
    count = len(distinct_levels(texts))
    if count == 1:
        return "constant"
    if count > min(MAX_LEVELS, 2 * len(texts) / 3) or _NOTES.intersection(words_of(name)):
        return "free text, dates or labels"
    return None


def _why_identifier(name: str, texts: Sequence[str], width: int) -> str | None:
    words = words_of(name)
    if words[-1:] == ["id"] and not any("." in text or "," in text for text in texts):
        return "an identifier"
    counter = name in ("#", "n", "i", "№") or (words and _COUNTERS.issuperset(set(words) - {"0"}))
    if counter and all(text.isdecimal() for text in texts):
        # The letters also stand for a speed or a current, and the index of a single series for
        # a year, unless they count from the start.
        doubtful = name in ("n", "i") or (name == INDEX and width == 2)
        if not doubtful or counts_rows(np.array([float(text) for text in texts])):
            return "a row number or an identifier"
    return None


def _holds_codes(name: str, texts: Sequence[str], header: Sequence[str]) -> bool:
    """Whether it is named as errors or flags are, and has a few whole numbers."""
    words, values = set(words_of(name)), set(texts)
    if len(values) > MAX_LEVELS or not all(_WHOLE.fullmatch(text) for text in values):
        return False
    subject = words - _ERRORS - _FLAGS - {"code", "codes", "no", "nr"}
    if words & _FLAGS or (words & _ERRORS and subject != words - _ERRORS):
        return not subject or _is_of_a_column(subject, name, header)
    return bool(words & _ERRORS) and not subject


def _is_of_a_column(subject: set[str], name: str, header: Sequence[str]) -> bool:
    return any(subject <= set(words_of(other)) for other in header if other != name)


def varies(values: Array) -> bool:
    return len(np.unique(values[~np.isnan(values)])) > 1


def counts_rows(values: Array) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def subject_of(name: str) -> set[str]:
    """The words that say whose noise a column is."""
    return set(words_of(name)) - _NOISE - PERHAPS_NOISE - _FILLERS


def is_noise(name: str, values: Array, header: Sequence[str]) -> bool:
    words, subject = words_of(name), subject_of(name)
    if (values < 0).any():
        return False
    if _NOISE.intersection(words):
        return "deviation" not in words or "standard" in words or "std" in words
    of_a_column = not subject or _is_of_a_column(subject, name, header)
    return bool(PERHAPS_NOISE.intersection(words)) and of_a_column
