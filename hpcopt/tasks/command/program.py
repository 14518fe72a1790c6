"""What [command] says to start, and how a run's folder is set up for it."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.errors import Halt
from hpcopt.tasks.command.template import Template


class WatchedFile:
    """A file that runs use where it is, since a copy of a program would lose the libraries beside it."""

    def __init__(self, path: Path, hash_file: Callable[[Path], str]) -> None:
        self.path, self._hash_file, self._stamp = path, hash_file, _stamp(path)
        self.digest = hash_file(path)

    def was_touched(self) -> bool:
        """Since this was last asked. Stops the job if the contents are no longer those that the store knows."""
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
    arguments: list[Template]  # with the program's path first
    templates: dict[str, TemplateFile]  # this and `links` are by their path in a run's folder
    links: dict[str, Path]
    output: Template | None
    watched: list[WatchedFile]
    identity: dict[str, Any]

    def placeholders(self) -> dict[str, str]:
        """Each name, and one place that uses it."""
        texts = [*self.arguments, *(file.template for file in self.templates.values()), self.output]
        return {name: place for text in texts if text for name, place in text.names.items()}

    def set_up(self, folder: str, values: Mapping[str, Any]) -> None:
        for name in (*self.templates, *self.links):
            if os.sep in name:
                os.makedirs(os.path.dirname(os.path.join(folder, name)), exist_ok=True)
        for name, (template, encoding, is_executable) in self.templates.items():
            with open(os.path.join(folder, name), "wb") as file:
                file.write(template.fill(values).encode(encoding, "surrogateescape"))
                if is_executable:
                    os.fchmod(file.fileno(), 0o755)
        for name, target in self.links.items():
            os.symlink(target, os.path.join(folder, name))

    def was_touched(self) -> bool:
        return sum(file.was_touched() for file in self.watched) > 0
