"""The input files that a job names through placeholders, as in "data/{{ country }}.csv"."""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError
from hpcopt.store.study import Study
from hpcopt.tasks.command.program import SYSTEM_FOLDERS, ExternalProgram, WatchedFile, inside
from hpcopt.tasks.command.template import Template, look_up

MOST_NAMES = 200_000  # One argument, or one word of a template, may stand for so many files.


class NamedFiles:
    """The files that placeholders name. A run watches only its own, so a job may have one for each of many points."""

    def __init__(self, program: ExternalProgram, study: Study, note: Callable[[str], None]) -> None:
        self._program, self._study, self._note = program, study, note
        self.watched: dict[str, WatchedFile] = {}  # The keys are the names that runs are given.
        self._listings: dict[str, set[str]] = {}
        self._outputs = {inside(name) for name in (self._all_names(program.output) if program.output else ())} - {None}
        self._patterns = [pattern for pattern in self._candidates() if self._watch(pattern)]

    def of_run(self, values: Mapping[str, Any]) -> dict[str, WatchedFile]:
        names = [name for pattern in self._patterns for name in _names(pattern, values) if name in self.watched]
        if names and self._program.output:  # A name with the seed in it is known only at this point.
            names = [name for name in names if inside(name) != self._program.output.fill(values)]
        return {name: self.watched[name] for name in names}

    def _candidates(self) -> list[Template]:
        program = self._program
        whole = [part for one in program.arguments for part in (one.text, one.text.partition("=")[2])]
        texts = [*program.arguments, *(file.template for file in program.templates.values())]
        words = [word for text in texts for word in text.words()]
        return [pattern for text in dict.fromkeys(whole + words) if (pattern := _pattern(text))]

    def _watch(self, pattern: Template) -> bool:
        """Watch the input files that a pattern names, and return whether there are any."""
        names = [name for name in self._all_names(pattern) if not name.startswith(SYSTEM_FOLDERS)]
        absent = {name for name in names if not self._exists(name)}
        found = {name for name in names if name not in absent and os.path.isfile(self._path(name))}
        # A full path may also say where to write. A job that goes on then finds the files of its earlier runs.
        if (full := set(filter(os.path.isabs, found))) and (lacking := min(filter(os.path.isabs, absent), default="")):
            self._note(
                f"{pattern.text} names some files that exist and some that do not, such as {lacking}. So they are "
                "taken for outputs, and are not watched for changes. If they are inputs, list them in runs.inputs"
            )
            found -= full
        found = {name for name in found if inside(name) not in self._outputs and not self._program.has_file(name)}
        for name in sorted(found - self.watched.keys()):
            self.watched[name] = WatchedFile(Path(self._path(name)), self._program.hash_file)
        return bool(found)

    def _path(self, name: str) -> str:
        return os.path.join(self._program.folder, os.path.expanduser(name))

    def _exists(self, name: str) -> bool:
        """Look a file up in a cached listing, since a query for each name from every rank would swamp a file server."""
        folder, entry = os.path.split(name)
        if folder not in self._listings:
            try:
                self._listings[folder] = set(map(str.casefold, os.listdir(self._path(folder))))
            except PermissionError:  # The folder's files may still be readable.
                return os.path.exists(self._path(name))
            except (OSError, ValueError):
                self._listings[folder] = set()
        return entry.casefold() in self._listings[folder] and os.path.exists(self._path(name))

    def _all_names(self, pattern: Template) -> list[str]:
        """List the names that the pattern gives at all points, going only through the axes that it depends on."""
        study = self._study
        keys = {f"command.{one}" for name in pattern.names for one in (name, name.partition(".")[0])}
        axes = [{key[8:]: axis.parameters[key] for key in keys & axis.parameters.keys()} for axis in study.axes]
        fixed = {key[8:]: study.fixed[key] for key in keys & study.fixed.keys()}
        axes = [axis for axis in axes if axis]
        columns = {name: (at, column) for at, axis in enumerate(axes) for name, column in axis.items()}
        sizes = [len(next(iter(axis.values()))) for axis in axes]

        def names_at(place: Sequence[int]) -> list[str]:
            return _names(pattern, fixed | {name: column[place[at]] for name, (at, column) in columns.items()})

        if math.prod(sizes) > MOST_NAMES:
            if any(os.path.isfile(self._path(name)) for name in names_at([0] * len(axes))):
                self._note(f"{pattern.text} names more than {MOST_NAMES:,} files, so they are not linked or watched")
            return []
        return list(dict.fromkeys(name for place in itertools.product(*map(range, sizes)) for name in names_at(place)))


def _pattern(text: str) -> Template | None:
    try:
        pattern = Template(text, "")
    except InputError:  # A word may end inside plain braces.
        return None
    return pattern if pattern.names else None


def _names(pattern: Template, values: Mapping[str, Any]) -> list[str]:
    """List the file names that a pattern gives. A bare number is none, nor is a name with an unknown seed in it."""
    try:
        return list(_texts(look_up(min(pattern.names), values))) if pattern.is_bare else [pattern.fill(values)]
    except KeyError:
        return []


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _texts(part)
