"""The task of a [command]: fill in a point's values, start the program, and store its output."""

import os
import shlex
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from hpcopt.errors import Halt, InputError, SaveError, shorten, suggest
from hpcopt.parameters import UNSET, argument
from hpcopt.store.records import Batch, Failure
from hpcopt.store.study import FURTHER, Study
from hpcopt.store.writer import NO_ROOM
from hpcopt.tasks.base import Description, Task, qualified, section
from hpcopt.tasks.call import FunctionResults
from hpcopt.tasks.chunk import Chunk, Point
from hpcopt.tasks.command import cleanup
from hpcopt.tasks.command.execution import LOG_BYTES, MOST_BYTES, Execution, execute
from hpcopt.tasks.command.kept import FailedFolders, claim_folder, copy_run
from hpcopt.tasks.command.named_files import NamedFiles
from hpcopt.tasks.command.program import ExternalProgram
from hpcopt.tasks.command.scratch import Scratch, check_room, remove_abandoned, scratch_root, scratch_variable
from hpcopt.tasks.command.template import look_up
from hpcopt.tasks.returned import Interpreter

# A reader takes the output, its file's name if it has one, and a way to warn. It gives what a function would return.
OutputReader = Callable[[bytes, str | None, Callable[[str], None]], Any]

_LAST_LINES, _LINE_LENGTH = 10, 200
_MOST_ATTEMPTS = 3
# A scheduler or a shortage of memory may be behind these. A shell reports a signal as 128 plus its number.
_OUTSIDE_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGKILL)
_KILLED = {status for number in _OUTSIDE_SIGNALS for status in (-number, 128 + number)}
_SIGNAL_SECONDS = 0.5  # A signal to the whole job reaches this process too within this time.
_MOST_WARNINGS = 10  # Warnings about output are limited, since they may differ in every run.
_UNUSED = "A value reaches the program only through a placeholder in command.run or in a template"


class Command(Task):
    """Runs an external program. It ends a hung one itself, to report its last lines, so the engine times no run."""

    _named: NamedFiles

    def __init__(
        self,
        program: ExternalProgram,
        read: OutputReader,
        given: Mapping[str, Any],
        swept: list[str],
        time_limit: float | None,
        keep_failed: int,
    ) -> None:
        self._program, self._read, self._time_limit, self._keep_failed = program, read, time_limit, keep_failed
        self._placeholders = program.placeholders()
        names = _parameter_names(self._placeholders, [*given, *swept])
        for name in given:
            if name not in names:
                advice = suggest(name, ["templates", "output", "keep_failed"]).partition("Valid")[0]
                raise InputError(f"command.{name} = {shorten(given[name])} is not used. {advice}{_UNUSED}")
        parameters = qualified("command", dict.fromkeys(names, argument(UNSET)))
        self.description = Description(
            "command", program.name, parameters, qualified("command", given), program.identity,
            places={"command": _UNUSED},
        )  # fmt: skip
        self._interpreter = Interpreter(names, self.note)
        self._warnings: set[str] = set()
        self._scratch: Scratch | None = None
        self._failed: FailedFolders | None = None
        self.failed_root: Path | None = None  # The folders of failed runs are kept here, if anywhere.
        self.replay_root: Path | None = None  # If this is set, the folder of every run is kept here instead.
        self.replayed: Path | None = None

    def survey(self, study: Study) -> None:
        self._named = NamedFiles(self._program, study, self.note)
        if digests := {f"the content of {name}": file.digest for name, file in self._named.watched.items()}:
            self.description.identity[FURTHER] = digests
        for axis in study.axes:
            for key, ((_, first), *_) in (axis.whole or {}).items():
                self.note(
                    f"{key} has both whole numbers and fractions. The program gets {first} without a decimal point, "
                    f"which C and Fortran take for an integer. If it needs {first}.0, write that"
                )

    def check(self, point: Point) -> None:
        values = {"seed": 1} | section(point, "command")
        for name, place in self._placeholders.items():
            try:
                look_up(name, values)
            except KeyError:
                raise InputError(f"{place}: there is no value for {{{{ {name} }}}}") from None

    def prepare(self, point: Point) -> None:
        remove_abandoned()

    def close(self) -> None:
        """Remove the scratch folder, which otherwise happens when the process ends."""
        if self._scratch:
            self._scratch.close()
            self._scratch = None

    def compute(self, chunk: Chunk) -> Iterator[Batch]:
        if self.failed_root and not self._failed:
            self._failed = FailedFolders(self.failed_root, self._keep_failed, chunk.study)
        held = FunctionResults(self._interpreter)
        for group in chunk.groups(most=1):
            values = {"seed": program_seed(int(group.keys[0]))} | section(group.point, "command")
            try:
                self._run(chunk, int(group.cells[0]), values, held)
            except OSError as error:
                yield from held.batches(chunk.study.count)
                if error.errno not in NO_ROOM:
                    raise Halt(f"cannot use a folder for the runs: {error}") from None
                raise SaveError(
                    f"there was no room for the files of {chunk.study.describe(int(group.cells[0]))}: "
                    f"{error.strerror}. Runs work in {scratch_root()}. No run was marked as failed for this. Make "
                    f"room or name another folder in {scratch_variable()}, then repeat the command"
                ) from None
            if chunk.is_overdue():
                break
            if time.monotonic() > held.due:
                yield from held.batches(chunk.study.count)
                held = FunctionResults(self._interpreter)
        yield from held.batches(chunk.study.count)

    def _run(self, chunk: Chunk, cell: int, values: dict[str, Any], held: FunctionResults) -> None:
        scratch = self._scratch = self._scratch or Scratch()
        named = self._named.of_run(values)
        arguments, watched = self._program.command_line(values, named), [*self._program.watched, *named.values()]
        for attempt in range(_MOST_ATTEMPTS):
            with scratch.fresh_folder() as folder:
                self._program.set_up(folder, values, named)
                execution = self._execute(arguments, folder, scratch)
                if sum(file.was_touched() for file in watched):  # One may have been edited and put back.
                    continue
                if execution.status in _KILLED and not execution.why_ended and not attempt:
                    time.sleep(_SIGNAL_SECONDS)
                    continue
                check_room(scratch.path, is_in_doubt=bool(self._program.output))  # An output file may be cut short.
                if fault := execution.fault or self._add_output(cell, execution, folder, values, held):
                    check_room(scratch.path, is_in_doubt=True, log=execution.stderr + execution.stdout[-LOG_BYTES:])
                kept = self._keep(chunk, cell, folder, arguments, execution, bool(fault))
                if fault:
                    held.failures.append(_failure(cell, fault, arguments, execution, kept))
                return
        files = ", ".join(file.path.name for file in watched)
        raise Halt(f"one of {files} keeps being written while the job runs. Runs may only read these files")

    def _execute(self, arguments: list[str], folder: str, scratch: Scratch) -> Execution:
        try:
            prints_result = self._program.output is None
            execution = execute(arguments, folder, scratch.environment(folder), self._time_limit, prints_result)
        except (OSError, ValueError) as error:
            return Execution(0, b"", b"", f"the program could not be started: {getattr(error, 'strerror', error)}")
        if execution.why_ended or execution.status < 0:
            cleanup.kill_programs(scratch.path)
        return execution

    def _add_output(
        self, cell: int, execution: Execution, folder: str, values: dict[str, Any], held: FunctionResults
    ) -> str:
        """Add the program's output to `held`. Return what is wrong with the output, or "" if nothing is."""
        name = self._program.output.fill(values) if self._program.output else None
        try:
            data = execution.stdout if name is None else _contents(folder, name)
            held.add(cell, self._read(data, name, self._warn))
        except InputError as error:
            return str(error).replace("the function returned", "the program gave")
        return ""

    def _warn(self, text: str) -> None:
        if len(self._warnings) < _MOST_WARNINGS:
            self._warnings.add(text)
            self.note(text)

    def _keep(
        self, chunk: Chunk, cell: int, folder: str, arguments: list[str], execution: Execution, has_failed: bool
    ) -> str:
        """Keep the run's folder if that is wanted, and return a sentence on where it is."""
        if self.replay_root and (target := claim_folder(self.replay_root)):
            copy_run(folder, target, chunk.study.describe(cell), shlex.join(arguments), execution)
            self.replayed = target
            return f"Its folder is kept as {target}"
        if not self._failed:
            return ""
        self._failed.forget(cell)
        return self._failed.keep(cell, folder, shlex.join(arguments), execution) if has_failed else ""


def program_seed(key: int) -> int:
    """Map a run's key to 1 ... 2**31 - 2, which suits every common generator. Stored results depend on this."""
    return key % (2**31 - 2) + 1


def _parameter_names(placeholders: Mapping[str, str], known: list[str]) -> list[str]:
    """List the parameters that the placeholders use. A heading in a file of points may be in another letter case."""
    folded, names = {name.casefold() for name in known}, []
    for name, place in placeholders.items():
        if name == "seed" and name not in known:
            continue
        if not (found := [one for one in (name, name.partition(".")[0]) if one.casefold() in folded]):
            advice = f"Set it under [command] or [sweep]. {suggest(name, [*known, 'seed'])}"
            raise InputError(f"{place}: there is no value for {{{{ {name} }}}}. {advice}")
        names.append(found[0])
    return list(dict.fromkeys(names))


def _contents(folder: str, name: str) -> bytes:
    if not os.path.isfile(path := os.path.join(folder, name)):
        raise InputError(f"the program wrote no file {name}, which command.output names")
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > MOST_BYTES:
                raise InputError(f"{name} is larger than the limit of {MOST_BYTES >> 20} MiB")
            return file.read()
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}") from None


def _failure(cell: int, fault: str, arguments: list[str], execution: Execution, kept: str) -> Failure:
    lines = [fault, f"Command: {_printable(shlex.join(arguments), 1000)}"]
    for stream, data in (("output", execution.stdout), ("error", execution.stderr)):
        if last := data[-(2**16) :].decode(errors="replace").strip().splitlines()[-_LAST_LINES:]:
            lines += [f"Last lines of standard {stream}:", *(f"    {_printable(line, _LINE_LENGTH)}" for line in last)]
    return Failure(cell, fault, "\n".join([*lines, kept]).rstrip() + "\n")


def _printable(text: str, limit: int) -> str:
    shown = "".join(letter if letter.isprintable() else " " for letter in text[:limit])
    return shown + "..." * (len(text) > limit)
