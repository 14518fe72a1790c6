"""Turning a file into text, however it was saved."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from hpcopt.errors import InputError

MAX_BYTES = 64 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF-", b"\x89HDF", b"\x89PNG")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_STRAY_BYTE = re.compile("[\udc80-\udcff]+")
_UTF8_ACCENT = re.compile(rb"[A-Za-z][\xc3-\xc5][\x80-\xbf]|[\xc3-\xc5][\x80-\xbf][A-Za-z]")
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1256", "cp850", "mac_roman", "cp932", "gb18030", "cp949"]
# What another code page looks like in Windows-1252: a symbol inside a word, or a whole word of accented letters.
_NOT_WESTERN = re.compile(r"[A-Za-z][‚ƒ„†‡ˆ‰‹›˜¡¢£¤¥¦§¨¬¯³¸¹¼½¾ŽŸ][a-z]|[a-z][À-Þ][a-z]|[^\x00-\x7f]{4}")
# Most invisible characters are left over from copying, but some scripts spell with the two joiners.
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\u00ad]")
_JOINER = re.compile("[\u200c\u200d]+")
_END_OF_WESTERN = "\u058f"  # Latin, Greek, Cyrillic and Armenian come before it, and spell without joiners
_VIRAMA = 9  # The viramas of Indic scripts have this combining class.


def read_source(path: str | os.PathLike[str]) -> str:
    """Read a job or Python file. A code page that had to be guessed is trusted only for comments."""
    text, guess = decode(read_bytes(path), path)
    for number, line in enumerate(text.split("\n") if guess else (), 1):
        code, _, comment = line.partition("#")
        is_in_quotes = code.count('"') % 2 or code.count("'") % 2
        if not (code + comment * is_in_quotes).isascii():
            raise InputError(f"{path} is not in UTF-8, so line {number} may be misread. Save it as UTF-8.")
    return text


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file{_similar_file(Path(path))}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder: expected a file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB. Remove what is not needed.")
    return data


def decode(data: bytes, path: str | os.PathLike[str], encoding: str | None = None) -> tuple[str, str | None]:
    """Return the text with "\\n" line ends, and the code page if it is a guess. A byte order mark beats `encoding`."""
    guess = None
    not_text = InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    if data.startswith(_BINARY_STARTS):
        raise not_text
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{path}: unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"{path} is not valid {encoding} at byte {getattr(error, 'start', 0)}. Save it again as UTF-8."
            ) from None
        text, guess = _decode_legacy(data)
    text = text.rstrip("\x00\x1a")  # These are padding, and the end-of-file mark of DOS.
    if _CONTROL.search(text):
        raise not_text
    # Marks also turn up inside files that were joined, and "\r\r\n" in files whose line ends were converted twice.
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guess


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32 without a byte order mark, by where the zero bytes of ASCII characters fall."""
    sample = data[:4096]
    mostly_zero = tuple(part.count(0) * 3 > len(part) for part in (sample[start::4] for start in range(4)))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return patterns.get(mostly_zero)


def _decode_legacy(data: bytes) -> tuple[str, str | None]:
    """Decode as Windows-1252 if that gives Western text, since a detector errs on the few accents of a table."""
    if _UTF8_ACCENT.search(data):  # UTF-8 that was edited in an older program has both kinds of accent
        return _STRAY_BYTE.sub(_as_western, data.decode(errors="surrogateescape")), None
    western = data.decode("cp1252", errors="replace")
    if "\ufffd" not in western and not _NOT_WESTERN.search(western):
        return western, None
    from charset_normalizer import from_bytes

    accented_lines = b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])
    best = from_bytes(accented_lines, cp_isolation=_CODE_PAGES).best()
    guess = best.encoding if best else "cp1252"
    return data.decode(guess, errors="replace"), guess


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _similar_file(path: Path) -> str:
    """Suggest a file of the same name in another letter case or with another ending."""
    try:
        stem = path.stem.casefold()
        similar = sorted(entry.name for entry in path.parent.iterdir() if entry.name.casefold().startswith(stem + "."))
    except OSError:
        return ""
    return f". Did you mean {similar[0]!r}?" if similar else ""


def without_invisible(text: str) -> str:
    """Remove invisible characters, but keep joiners that belong to an emoji or a word, as in Persian or Sinhala."""
    if text.isascii():
        return text
    return _JOINER.sub(lambda found: found[0] if _belongs(found) else "", _INVISIBLE.sub("", text))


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
