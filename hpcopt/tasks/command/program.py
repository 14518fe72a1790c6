"""The program that [command] names, and how a run's folder is set up for it."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.errors import Halt
from hpcopt.tasks.command.template import Template

SYSTEM_FOLDERS = ("/dev/", "/proc/", "/sys/")


class WatchedFile:
    """A file that runs use where it is, since a copy of a program would lose the libraries beside it."""

    def __init__(self, path: Path, hash_file: Callable[[Path], str]) -> None:
        self.path, self._hash_file, self._stamp = path, hash_file, _stamp(path)
        self.digest = hash_file(path)

    def was_touched(self) -> bool:
        """Return whether the file was touched since the last call. End the job if its contents have changed."""
        if (stamp := _stamp(self.path)) == self._stamp:
            return False
        if stamp is None or self._hash_file(self.path) != self.digest:
            raise Halt(
                f"{self.path} was changed or removed while the job ran. No run that may have used the change was "
                "saved. Put the file back to go on, or choose another store with -o. If the program itself writes "
                "this file, remove the file before the job starts"
            )
        self._stamp = stamp
        return True


def inside(name: str) -> str | None:
    """Return the plain form of a relative path, or None if the path leaves its folder."""
    path = Path(name)
    is_outside = path.is_absolute() or ".." in path.parts or name.startswith("~/") or "\0" in name
    return None if is_outside or not path.parts else str(path)


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        about = os.stat(path)
    except OSError:
        return None
    return about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns


class TemplateFile(NamedTuple):
    template: Template
    encoding: str
    is_executable: bool


class ExternalProgram(NamedTuple):
    name: str
    arguments: list[Template]  # The program's path comes first.
    templates: dict[str, TemplateFile]  # These and `links` are keyed by their path in a run's folder.
    links: dict[str, Path]
    output: Template | None
    watched: list[WatchedFile]
    identity: dict[str, Any]
    folder: Path  # The job file lies in this folder.
    hash_file: Callable[[Path], str]

    def placeholders(self) -> dict[str, str]:
        """Return each placeholder's name, with one place that uses it."""
        texts = [*self.arguments, *(file.template for file in self.templates.values()), self.output]
        return {name: place for text in texts if text for name, place in text.names.items()}

    def has_file(self, name: str) -> bool:
        """Return whether every run's folder has a file of this name."""
        return inside(name) in self.templates or inside(name) in self.links

    def command_line(self, values: Mapping[str, Any], named: Mapping[str, WatchedFile]) -> list[str]:
        """Fill in the arguments. A `named` file that cannot be linked into the run's folder gets its full path."""
        words = [template.fill(values) for template in self.arguments]
        for name, file in named.items():
            if not inside(name) and not os.path.isabs(name):
                words = [
                    word.removesuffix(name) + str(file.path) if name in (word, word.partition("=")[2]) else word
                    for word in words
                ]
        return words

    def set_up(self, folder: str, values: Mapping[str, Any], named: Mapping[str, WatchedFile]) -> None:
        links = self.links | {place: file.path for name, file in named.items() if (place := inside(name))}
        for name in (*self.templates, *links):
            if os.sep in name:
                os.makedirs(os.path.dirname(os.path.join(folder, name)), exist_ok=True)
        for name, (template, encoding, is_executable) in self.templates.items():
            with open(os.path.join(folder, name), "wb") as file:
                file.write(template.fill(values).encode(encoding, "surrogateescape"))
                if is_executable:
                    os.fchmod(file.fileno(), 0o755)
        for name, target in links.items():
            os.symlink(target, os.path.join(folder, name))
