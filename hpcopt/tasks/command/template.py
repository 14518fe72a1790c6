"""Text with {{ name }} placeholders. It is split once, so a value is never read as a template."""

import json
import re
from collections.abc import Mapping
from typing import Any

from hpcopt.errors import InputError, shorten, suggest

# Braces before a digit, as in the C array {{1, 2}, {3, 4}}, are plain text. Before a letter they must be a placeholder.
_OPENING = re.compile(
    r"""\{\{\s*(?:(?P<name>[^\W\d][\w.-]*)\s*\}\}|(?P<braces>"\{\{"|'\{\{')\s*\}\}|(?=[^\W\d]|\}\}))"""
)
_PLACEHOLDER = re.compile(r"\{\{\s*[^\W\d][\w.-]*\s*\}\}")
_WORD = re.compile(rf"""(?:{_PLACEHOLDER.pattern}|[^\s"'=,;()<>\[\]{{}}])+""")


class Template:
    def __init__(self, text: str, where: str) -> None:
        """Split a text at its placeholders. `where` names the text in error messages."""
        self.text, self.is_bare = text, bool(_PLACEHOLDER.fullmatch(text))
        self.names: dict[str, str] = {}  # This says where each placeholder first appears.
        self._parts: list[tuple[str, str | None]] = []  # Each part is plain text and the placeholder after it.
        end, line = 0, 1
        for match in _OPENING.finditer(text):
            before, name = text[end : match.start()], match["name"]
            line += before.count("\n")
            place = f"{where}, line {line}" if "\n" in text else where
            if not name and not match["braces"]:
                found = shorten(text[match.start() :].splitlines()[0], 40)
                raise InputError(
                    f"{place}: {found} is not a placeholder. Expected only a name, as in {{{{ r0 }}}}. "
                    'For two plain braces, write {{ "{{" }}'
                )
            if name:
                self.names.setdefault(name, place)
            self._parts.append((before if name else before + "{{", name))
            end, line = match.end(), line + match[0].count("\n")
        self._parts.append((text[end:], None))

    def fill(self, values: Mapping[str, Any]) -> str:
        return "".join(text + _written(look_up(name, values)) if name else text for text, name in self._parts)

    def words(self) -> list[str]:
        """List each placeholder, alone and with the letters that it touches, as in data/{{ country }}.csv."""
        return [*_PLACEHOLDER.findall(self.text), *(word for word in _WORD.findall(self.text) if "{{" in word)]


def look_up(name: str, values: Mapping[str, Any]) -> Any:
    """Look up a value, or for a name such as scenario.beta, an entry of a table."""
    if name in values:
        return values[name]
    head, *keys = name.split(".")
    value = values[head]
    for key in keys:
        if not isinstance(value, Mapping) or key not in value:
            advice = suggest(key, value) if isinstance(value, Mapping) else ""
            raise InputError(f"{{{{ {name} }}}}: {shorten(value)} has no entry {key!r}. {advice}".rstrip())
        value = value[key]
    return value


def _written(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        text = repr(float(value))
        # Without a point, YAML takes 1e-05 for text, and Fortran's F and E formats shift its digits.
        return text if "." in text else text.replace("e", ".0e")
    return json.dumps(value, ensure_ascii=False)
