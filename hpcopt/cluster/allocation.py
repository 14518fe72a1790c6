"""The resources that a job asks of Slurm, checked and written as options of sbatch."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import whole

Option = tuple[str, object]  # An option has a name, and a value or None.

_USUAL_WARNING_SECONDS = 120
_LATEST_WARNING_SECONDS = 65535  # This is sbatch's limit.
# The script's own logic depends on these options of sbatch. Each maps to the option of `submit` to use instead.
_RESERVED = {
    "--array": "--array",
    "-a": "--array",
    "--time": "--time",
    "-t": "--time",
    "--signal": "--signal-ahead",
    "--no-requeue": "--requeues 0",
    "--wrap": "--setup",
}


@dataclass(frozen=True)
class Allocation:
    nodes: int | None
    tasks: int | None
    tasks_per_node: int | None
    time: str | int | None
    partition: str | None
    account: str | None
    signal_ahead: int | None
    others: Sequence[str]

    def resources(self) -> list[Option]:
        counts = {"--nodes": self.nodes, "--ntasks": self.tasks, "--ntasks-per-node": self.tasks_per_node}
        asked: dict[str, object] = {
            option: whole(1, at_most=10**6).check(option.replace("--nt", "--t"), count)
            for option, count in counts.items()
            if count is not None
        }
        if self.nodes and self.tasks:
            if self.tasks < self.nodes:
                raise InputError(f"--tasks {self.tasks} is the total, so it cannot fill --nodes {self.nodes}")
            if self.tasks > self.nodes * (self.tasks_per_node or self.tasks):
                raise InputError(f"--tasks {self.tasks} is more than --nodes times --tasks-per-node")
        if self.time is not None:
            hours, minutes = divmod(limit_minutes(self.time), 60)
            asked["--time"] = f"{hours}:{minutes:02}:00"
        asked |= {"--partition": self.partition, "--account": self.account}
        asked["--signal"] = f"B:USR1@{self._warning_seconds()}"
        return [(option, value) for option, value in asked.items() if value is not None]

    def further(self) -> list[Option]:
        return [_split(option) for option in self.others]

    def names(self, *options: str) -> bool:
        """Return whether the user gave any of these options with --sbatch."""
        return any(_split(other)[0] in options for other in self.others)

    def notes(self) -> list[str]:
        notes = []
        if not (self.tasks or self.tasks_per_node or self.names("--ntasks", "-n", "--ntasks-per-node")):
            notes.append("without --tasks or --tasks-per-node, the job computes on one core of each node")
        if self.time is not None and 60 * limit_minutes(self.time) - self._warning_seconds() <= 60:
            notes.append("Slurm may send its signal a minute early, so the job could be stopped as soon as it starts")
        return notes

    def _warning_seconds(self) -> int:
        if self.time is None:
            usual, latest = _USUAL_WARNING_SECONDS, _LATEST_WARNING_SECONDS
        else:
            seconds = 60 * limit_minutes(self.time)
            usual, latest = min(_USUAL_WARNING_SECONDS, seconds // 4), min(_LATEST_WARNING_SECONDS, seconds - 1)
        ahead = usual if self.signal_ahead is None else self.signal_ahead
        return int(whole(1, at_most=latest).check("--signal-ahead", ahead))


def limit_minutes(time: str | int) -> int:
    """Parse a time limit into minutes. It may have any form that sbatch takes, or be like 90s, 45m, 12h or 2d."""
    text, seconds = str(time).strip().lower(), 0.0
    if plain := re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*([smhd]?)", text):
        seconds = float(plain[1]) * {"s": 1, "": 60, "m": 60, "h": 3600, "d": 86400}[plain[2]]
    elif re.fullmatch(r"(\d{1,4}-)?\d{1,6}(:\d\d?){0,2}", text):
        parts = [int(part) for part in re.split("[-:]", text)]
        units = (86400, 3600, 60, 1) if "-" in text else (3600, 60, 1)[-len(parts) :]
        seconds = sum(part * unit for part, unit in zip(parts, units, strict=False))
    if not 0 < seconds <= 365 * 86400:
        raise InputError(
            f"--time = {shorten(time)}: expected a time above zero and up to a year, such as 45m, 12h, 1:30:00 or 2-00"
        )
    return math.ceil(seconds / 60)


def _split(option: str) -> tuple[str, str | None]:
    found = re.fullmatch(r"(--[a-z][a-z0-9_-]*)(?:(?:=| +)(.*))?|(-[A-Za-z]) *(.+)?", option.strip(), re.DOTALL)
    if not found:
        raise InputError(f"--sbatch {shorten(option)}: expected one option of sbatch, such as --sbatch=--mem=4G")
    name, value = (found[1], found[2]) if found[1] else (found[3], found[4])
    if name in _RESERVED:
        raise InputError(f"--sbatch {shorten(option)}: use {_RESERVED[name]} of hpcopt submit for this")
    return name, value
