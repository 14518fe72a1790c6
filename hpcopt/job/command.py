"""Builds the task of a [command] section, by finding the program and the files that the job names for it."""

import codecs
import hashlib
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError, shorten
from hpcopt.job.user_files import file_hash
from hpcopt.parameters import whole
from hpcopt.tables.programs.output import read_output
from hpcopt.tables.text import read_bytes
from hpcopt.tasks.command.program import SYSTEM_FOLDERS, ExternalProgram, TemplateFile, WatchedFile, inside
from hpcopt.tasks.command.task import Command
from hpcopt.tasks.command.template import Template

_KEEP_FAILED = whole(10, 0, 10_000)
_OPTION = re.compile(r"([\w.-]+=)?(.*)", re.DOTALL)  # This splits a word such as --config=model.ini.
_SHELL_WORDS = {"<", ">", ">>", "2>", "2>&1", "|", "&&"}
_WIDE_MARKS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


def command_task(table: dict[str, Any], runs: Mapping[str, Any], folder: Path, swept: list[str]) -> Command:
    keep_failed = _KEEP_FAILED.check("command.keep_failed", table.pop("keep_failed", _KEEP_FAILED.default))
    files = _Files(folder.absolute(), table.pop("output", None))
    for name in _names(table.pop("templates", []), "command.templates"):
        files.add_template(name)
    for name in _names(runs.get("inputs", []), "runs.inputs"):
        files.add_input(name)
    program = files.program(_words(table.pop("run", None)))
    names = [key.removeprefix("command.") for key in swept]
    return Command(program, read_output, table, names, runs.get("time_limit"), keep_failed)


def _names(given: Any, key: str) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list) or not all(isinstance(name, str) and name and "\0" not in name for name in names):
        raise InputError(f"{key} = {shorten(given)}: expected a list of file names")
    return names


def _words(given: Any) -> list[str]:
    expected = 'expected the program and each argument in quotes of its own, such as ["./sim", "--r0", "{{ r0 }}"]'
    if given is None:
        raise InputError(f"command.run is missing: {expected}")
    if not (isinstance(given, list) and given and all(isinstance(word, str) and "\0" not in word for word in given)):
        raise InputError(f"command.run = {shorten(given)}: {expected}")
    if found := [word for word in given if word in _SHELL_WORDS]:
        raise InputError(f"command.run has {found[0]!r}, but no shell reads it. Put the command line in a script")
    return given


class _Files:
    def __init__(self, folder: Path, output: Any) -> None:
        if output is not None and not (isinstance(output, str) and inside(output)):
            raise InputError(f"command.output = {shorten(output)}: expected the name of a file in the run's folder")
        self._folder, self._output = folder, output and inside(output)
        self._templates: dict[str, TemplateFile] = {}
        self._places: dict[Path, str] = {}  # This says where each template goes in a run's folder.
        self._template_digests: list[str] = []
        self._named: list[str] = []  # These are the digests of the other files in command.run.
        self._links: dict[str, Path] = {}
        self._watched: dict[Path, WatchedFile] = {}

    def add_template(self, name: str) -> None:
        """Read a template, keeping its encoding and line ends."""
        data = read_bytes(path := self._path(name))
        encoding = _WIDE_MARKS.get(data[:2], "utf-8")
        try:
            text = data.decode(encoding, "surrogateescape")
        except UnicodeError:
            text = "\0"
        if "\0" in text:
            advice = "A file without placeholders goes in runs.inputs"
            raise InputError(f"the template {name} is not text in UTF-8. {advice}")
        place = self._places[path] = self._vacant(inside(name) or path.name)
        self._templates[place] = TemplateFile(Template(text, name), encoding, os.access(path, os.X_OK))
        self._template_digests.append(hashlib.sha256(data).hexdigest()[:16])

    def add_input(self, name: str) -> str:
        """Watch a file that runs read, and return the name by which a run finds it."""
        path, place = self._path(name), inside(name)
        if path not in self._watched and path not in self._places:
            self._watched[path] = WatchedFile(path, file_hash)
        if place and place not in self._links and path not in self._places:
            self._links[self._vacant(place)] = path
        return name if place else str(path)

    def program(self, words: list[str]) -> ExternalProgram:
        path = self._find(words[0])
        pairs = [self._file_argument(path, str(path)), *map(self._argument, words[1:])]
        identity = {
            "the program": self._named[:1],
            "command.run": [stands_for for _, stands_for in pairs],
            "the content of the files that command.run names": self._named[1:],
            "the text in command.templates": self._template_digests,
            "command.output": self._output,
        }
        arguments = [Template(text, "command.run") for text, _ in pairs]
        output = Template(self._output, "command.output") if self._output else None
        files = [Path(word).name for word in words[1:] if self._path(word) in {*self._watched, *self._places}]
        # An example is "Rscript model.R".
        name = path.name if os.sep in words[0] else " ".join([path.name, *files[:1]])
        watched = list(self._watched.values())
        return ExternalProgram(
            name, arguments, self._templates, self._links, output, watched, identity, self._folder, file_hash
        )

    def _argument(self, word: str) -> tuple[str, str]:
        """Return an argument's text as a template, and what stands for it in the store's identity."""
        split = _OPTION.fullmatch(word)
        assert split
        for option, name in (("", word), (split[1] or "", split[2])):
            path = self._path(name)
            is_result = self._output and inside(name) == self._output
            if os.path.isfile(path) and not is_result and not str(path).startswith(SYSTEM_FOLDERS):
                text, stands_for = self._file_argument(path, name)
                return option + text, option + stands_for
        return word, word

    def _file_argument(self, path: Path, name: str) -> tuple[str, str]:
        if place := self._places.get(path):
            return name if inside(name) else f"./{place}", f"<template {list(self._templates).index(place) + 1}>"
        text = self.add_input(name).replace("{{", '{{ "{{" }}')
        self._named.append(self._watched[path].digest)
        return text, "<file>"

    def _find(self, name: str) -> Path:
        where, path = f"command.run starts with {shorten(name)}", self._path(name)
        if "{{" in name:
            raise InputError(f"{where}: the program cannot vary. Start a script that chooses one")
        if os.sep not in name:
            if not (found := shutil.which(name)):
                beside = f" For the file beside the job, write './{name}'." * os.path.isfile(path)
                apart = " Give each argument in quotes of its own." * (" " in name)
                raise InputError(f"{where}, but no such program is on the PATH.{beside}{apart}")
            path = Path(found).absolute()
        if not os.path.isfile(path):
            raise InputError(f"{where}, but there is no file {path}")
        if not os.access(path, os.X_OK):
            raise InputError(f"{where}, which is not executable. Use `chmod +x`, or put its interpreter first")
        if cause := _why_unstartable(path):
            raise InputError(f"{where}, which cannot be started: {cause}")
        return path

    def _path(self, name: str) -> Path:
        return self._folder / os.path.expanduser(name)

    def _vacant(self, place: str) -> str:
        if place == self._output:
            raise InputError(f"command.output = {place!r} is also an input, which could be mistaken for a result")
        if place in self._templates or place in self._links:
            raise InputError(f"two files would be called {place} in a run's folder. Rename one")
        return place


def _why_unstartable(path: Path) -> str:
    try:
        with path.open("rb") as file:
            head = file.read(256)
    except OSError as error:
        return str(error.strerror)
    if not head.startswith(b"#!"):
        return "" if b"\0" in head else "a script must begin with a line such as #!/bin/sh"
    if (line := head[2:].partition(b"\n")[0]).endswith(b"\r"):
        return "it has Windows line ends. Save it with Unix ones"
    interpreter, *rest = os.fsdecode(line).split() or [""]
    if interpreter.endswith("/env") and len(rest) == 1:
        interpreter = rest[0]
    return "" if shutil.which(interpreter) else f"its first line names {interpreter!r}, which is not installed"
