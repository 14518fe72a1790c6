"""Characters that cannot be seen: most are left over from copying, but some scripts spell with the two joiners."""

import re
import unicodedata

JOINERS = "\u200c\u200d"

_STRAY = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\u00ad]")
_JOINER = re.compile(f"[{JOINERS}]+")
_END_OF_WESTERN = "\u058f"  # Latin, Greek, Cyrillic and Armenian come before it, and spell without joiners
_VIRAMA = 9  # a combining class


def without_invisible(text: str) -> str:
    """Remove invisible characters, but keep joiners that belong to an emoji or a word, as in Persian or Sinhala."""
    if text.isascii():
        return text
    return _JOINER.sub(lambda found: found[0] if _belongs(found) else "", _STRAY.sub("", text))


def without_joiners(text: str) -> str:
    return _JOINER.sub("", text)


def _belongs(joiner: re.Match[str]) -> bool:
    start, end = joiner.span()
    before, after = joiner.string[max(start - 1, 0) : start], joiner.string[end : end + 1]
    if _may_join(before) and (unicodedata.combining(before) == _VIRAMA or joiner[0] == "\u200d"):
        return True  # Even at the end of a word, the joiner changes the shape of the last letter.
    sides = (before, after)
    return any(map(_may_join, sides)) and all(side.isalnum() or _may_join(side) for side in sides)


def _may_join(character: str) -> bool:
    return character > _END_OF_WESTERN and unicodedata.category(character) in ("Lo", "Lm", "Mn", "Mc", "So", "Sk")
