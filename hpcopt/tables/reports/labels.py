"""Reading the headings and indicators of reports: cases or deaths, cumulative or daily, and of which place."""

import re
from collections.abc import Callable, Mapping
from typing import TypeVar

from hpcopt.tables.words import fold, words

Key = TypeVar("Key")

_CASES = {"cases", "case", "infections", "cas", "casos", "falle", "faelle", "casi"}
_DEATHS = {"deaths", "death", "dead", "died", "fatalities", "deces", "morts", "muertes", "obitos", "todesfalle"}
_CUMULATIVE = {"total", "totals", "cumulative", "cum", "cumul", "cumules", "acumulados", "accumulated"}
_DAILY = {"new", "daily", "weekly", "incident", "nouveaux", "nuevos", "novos", "neue"}
_CLASSES = {"confirmed", "probable", "suspected"}
_FILLERS = {"number", "no", "n", "of", "in", "de", "and", "all", "count", "reported", "ebola", "evd", "covid", "people"}
_NOT_COUNTS = {"rate", "ratio", "cfr", "proportion", "percent", "per", "last", "past", "average", "smoothed", "active"}
_UNITS = {"thousand", "thousands", "million", "millions", "000"}
_VOCABULARY = _UNITS | _CASES | _DEATHS | _CUMULATIVE | _DAILY | _CLASSES | _FILLERS
_RUN_TOGETHER = re.compile(r"(total|cumulative|cum|new|confirmed)(cases|deaths)")


def _words(label: str) -> set[str]:
    return {part for word in words(label) for part in _RUN_TOGETHER.split(word) if part}


def measure_of(label: str) -> str | None:
    """Return "cases" or "deaths" if the label names a count of them."""
    found = _words(label)
    if found & (_NOT_COUNTS | {"date", "definition", "id"}) or "%" in label:
        return None
    return "deaths" if found & _DEATHS else "cases" if found & (_CASES | {"confirmed"}) else None


def measure_of_file(name: str) -> str | None:
    """Return the measure in a file's name, unless it has both."""
    return None if _words(name) & _CASES and _words(name) & _DEATHS else measure_of(name)


def says_daily(label: str) -> bool:
    return bool(_words(label) & _DAILY) and not _words(label) & (_CUMULATIVE - {"total"})


def best_labels(labels: Mapping[Key, str], daily: bool) -> list[Key]:
    """Choose the labels of one measure that are likeliest to count everybody, daily or not as the job expects."""

    def rank(key: Key) -> tuple[bool, ...]:
        found = _words(labels[key])
        return (
            says_daily(labels[key]) == daily,
            found <= _VOCABULARY,
            not found & _CLASSES or found >= _CLASSES,
            bool(found & _CUMULATIVE),
        )

    best = max(map(rank, labels), default=None)
    return [key for key in labels if rank(key) == best]


def split_heading(heading: str, is_place: Callable[[str], bool]) -> tuple[str, str]:
    """Split "Total Cases, Guinea" into ("Guinea", "Total Cases"). The place may be unknown, or "" if there is none."""
    spans = [match.span() for match in re.finditer(r"(?:(?![a-z][A-Z][a-z])[^\W_])*[^\W_]", heading[:200])]
    parts = [heading[start:end] for start, end in spans]
    foreign = [index for index, part in enumerate(parts) if not _words(part) <= _VOCABULARY]

    def cut(first: int, last: int) -> tuple[str, str]:
        return heading[spans[first][0] : spans[last][1]], " ".join(parts[:first] + parts[last + 1 :])

    if not foreign:  # A last word in capitals may yet be a country's code, as in Cases_NO.
        is_code = parts and parts[-1].isupper() and fold(parts[-1]) in _FILLERS and is_place(parts[-1])
        return cut(len(parts) - 1, len(parts) - 1) if is_code else ("", heading)
    first, last = foreign[0], foreign[-1]
    # A name may begin or end with a word of the vocabulary: New Zealand.
    for start, end in ((first, last), (max(first - 1, 0), last), (first, min(last + 1, len(parts) - 1))):
        if is_place(cut(start, end)[0]):
            return cut(start, end)
    return cut(first, last)
