"""A job as a rank holds it: read, but not loaded, since loading runs the user's code."""

import contextlib
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcopt.introspection.fingerprint import Fingerprint
from hpcopt.job.file import read_tables, with_overrides
from hpcopt.job.job import Job, JobSource, naming
from hpcopt.job.solver_axis import swept_solvers
from hpcopt.job.user_code import code_of, is_reference
from hpcopt.job.user_files import Sources
from hpcopt.store.origin import Origin
from hpcopt.tasks.command.task import Command

_CODE_KEYS = (("problem", "name"), ("solver", "name"), ("function", "call"))


class JobRecipe:
    def __init__(self, source: JobSource, overrides: Mapping[str, Any] | None, store: Path | None = None) -> None:
        """`store` is where the results will go, if they are to be kept."""
        self._store = store and store.absolute()
        self._path = None if isinstance(source, Mapping) else Path(source)
        tables = source if isinstance(source, Mapping) else read_tables(Path(source))
        with naming(self._path):
            self._tables = with_overrides(tables, overrides or {})
            solvers = swept_solvers(self._tables)
        named = [self._tables.get(section, {}).get(key, "") for section, key in _CODE_KEYS] + solvers
        # A file of points is not read yet, and may name anybody's solver.
        may_list_solvers = "problem" in self._tables and "file" in self._tables.get("points", {})
        may_list_solvers &= "simulate" not in self._tables and "name" not in self._tables.get("solver", {})
        self.names_files = may_list_solvers or any(isinstance(name, str) and is_reference(name) for name in named)
        self._objects = [name for name in named if not isinstance(name, str)]
        # The hash is taken only once, since an object that cannot be looked into has a new hash each time.
        self._digest = self._fingerprint().digest if self._objects else None
        self._preloaded: Job | None = None

    def pickled(self) -> bytes | None:
        """Pickle the recipe for a new interpreter, or return None if its objects cannot be sent to one."""
        if not self._objects:
            return pickle.dumps(self)
        import cloudpickle

        with contextlib.ExitStack() as stack:
            # By name, a module would be imported afresh, without what has been changed in it since.
            for name, module in self._fingerprint().modules.items():
                if name != "__main__" and name not in cloudpickle.list_registry_pickle_by_value():
                    with contextlib.suppress(ValueError):
                        cloudpickle.register_pickle_by_value(module)
                        stack.callback(cloudpickle.unregister_pickle_by_value, module)
            with contextlib.suppress(Exception):
                return bytes(cloudpickle.dumps(self))
        return None

    def is_intact(self) -> bool:
        """Tell whether unpickling has left the objects as they were."""
        return not self._objects or self._fingerprint().digest == self._digest

    def preload(self) -> None:
        """Do all that needs none of the user's code. Whatever fails will fail again in `load`."""
        with contextlib.suppress(Exception):
            if not self.names_files and not self._objects:
                self._preloaded = self.load(None)

    def load(self, origin: Origin | None, sources: Sources | None = None) -> Job:
        if self._preloaded and self._preloaded.is_same_with(origin):
            return self._preloaded
        with naming(self._path):
            job = Job(with_overrides(self._tables, {}), self._path, origin, sources or {}, self._digest)
        if self._store and isinstance(job.task, Command):
            job.task.failed_root = self._store.with_suffix(".failed")
        return job

    def _fingerprint(self) -> Fingerprint:
        return Fingerprint(*(part for value in self._objects for part in code_of(value)))
