"""The user's code that a job names, in files or as objects, and what identifies it in a store."""

import contextlib
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.introspection.fingerprint import CODE, Fingerprint
from hpcopt.job.user_files import Sources, load
from hpcopt.store.solver_growth import is_of_the_solver
from hpcopt.store.study import SOLVERS
from hpcopt.tasks.isolation import seeded_globally

_OF_THE_MACHINE = re.compile(
    r"(^|[._])(n|num|my|local|world)?(rank|pid|proc\w*|cpu\w*|cores?|threads?|workers?|jobs?|tasks?|nodes?|host\w*|port)"
    r"(_?(id|count))?($|_)",
    re.IGNORECASE,
)
_MOST_GLOBALS = 1000


def is_reference(name: str) -> bool:
    return ":" in name or name.endswith(".py")


def code_of(value: Any) -> list[Any]:
    """Return what decides the results of a problem or a function, apart from its parameters."""
    is_ours = any(kind.__module__.startswith(("hpcopt.models", "hpcopt.problems")) for kind in type(value).__mro__)
    return [*value.functions(), value.structure()] if is_ours else [value]


class UserCode:
    def __init__(self, folder: Path, sources: Sources | None, digest: str | None) -> None:
        self.folder, self.sources, self._digest = folder, dict(sources or {}), digest
        self.identity: dict[str, Any] = {}
        self._loaded: list[Any] = []
        self._objects: list[Any] = []
        self._solver_files: dict[str, dict[str, Any]] = {}

    def get(self, given: Any, key: str) -> Any:
        """Return the object that a key of the job gives, or names as "file.py:name"."""
        if not isinstance(given, str):
            self._objects += code_of(given)
            self.identity["the code"] = (self._digest or Fingerprint(*self._objects).digest)[:16]
            return given
        with seeded_globally():  # What the file draws as it loads must be the same in every process.
            value = load(given, self.folder, key, self.sources, self.identity)
        self._loaded += code_of(value)
        return value

    @contextlib.contextmanager
    def one_of_several(self, name: str) -> Iterator[None]:
        """File the identity of the solver that is loaded meanwhile under its name, so that others can join it."""
        yield
        own = {key: self.identity.pop(key) for key in list(self.identity) if is_of_the_solver(key)}
        if is_reference(name):
            # A file is run only once, so only the first of its solvers is seen to read its data.
            own = self._solver_files.setdefault(name.rpartition(":")[0] or name, own) | own
        self.identity.setdefault(SOLVERS, {})[name] = own

    def details(self) -> dict[str, Any]:
        """Describe the globals that the files have set. The same text may set others, if it reads the environment."""
        numbers, contents = {}, {}
        for name, value in list(Fingerprint(*self._loaded, rough=True).globals.items())[:_MOST_GLOBALS]:
            if isinstance(value, CODE) or callable(value) or _OF_THE_MACHINE.search(name):
                continue
            if not isinstance(value, int | float | np.integer | np.floating):
                contents[name] = Fingerprint(value, rough=True).digest[:16]
            elif not _is_a_clock_or_an_id(value):
                numbers[name] = f"{value:.12g}" if isinstance(value, float | np.floating) else str(value)
        return {"globals": {"numbers": numbers, "contents": contents}} if numbers or contents else {}


def _is_a_clock_or_an_id(value: Any) -> bool:
    clocks = (time.time(), time.monotonic(), time.perf_counter())
    is_fraction = isinstance(value, float) and not value.is_integer()
    if is_fraction and any(0 <= now - value < min(600, now / 2) for now in clocks):
        return True
    return value == os.getpid() or any(0 <= clocks[0] * unit - value < 600 * unit for unit in (1, 10**3, 10**9))
