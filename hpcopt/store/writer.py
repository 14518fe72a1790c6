"""The only code that changes a store: append to the journal, sync, rebuild under another name, rename."""

import contextlib
import errno
import glob
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError, Interrupted, SaveError
from hpcopt.store import admission, codec, growth, journal, slabs
from hpcopt.store.claim import Claim
from hpcopt.store.head_start import HeadStart
from hpcopt.store.reader import Store
from hpcopt.store.rebuild import Rebuild
from hpcopt.store.records import Batch
from hpcopt.store.schema import Schema
from hpcopt.store.solver_growth import corrections_had
from hpcopt.store.study import CORRECTIONS, Study

SMALLEST_FOLD_BYTES = 16 << 20
HEAD_START_BYTES = 4 << 20  # The next rebuild begins once the journal is this large.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Writer(contextlib.AbstractContextManager["Writer"]):
    """Claims the store, creates or grows it to fit `study`, and folds in what an earlier job left in the journal."""

    def __init__(
        self,
        path: Path,
        study: Study,
        defaults: Mapping[str, Any] | None = None,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self.path, self.study = Path(os.path.realpath(path)), study
        self.warnings: list[str] = []
        self._defaults, self._should_stop = defaults or {}, should_stop
        self._journal_path = journal.journal_path(self.path)
        self._journal: int | None = None
        self._journal_bytes = self._folded_bytes = self._epoch = 0
        self._unsynced_since: float | None = None
        self._schema, self.machines = Schema(), set[str]()
        self._head_start: HeadStart | None = None
        self._head_start_bytes = HEAD_START_BYTES
        if os.path.exists(self.path):
            Store(path).close()  # A file that is no store is refused before any other is made beside it.
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.claim = Claim(self.path, self._check_stop)
        except OSError as error:
            kind = SaveError if error.errno in NO_ROOM else InputError
            raise kind(f"cannot write the store {path}: {error.strerror}") from None
        try:
            self._create_or_continue()
        except BaseException:
            self.claim.release()
            raise

    def __exit__(self, *_: object) -> None:
        try:
            self._drop_head_start()
            with contextlib.suppress(OSError):
                self._close_journal()
        finally:
            self.claim.release()

    def admit(self, schema: Schema) -> None:
        """Accept results of a new shape, or raise. Call this first, so that the journal can always be folded in."""
        schema.refuse_name_clashes(self.study.dims)
        self._schema.update(schema)

    def append(self, payload: bytes) -> None:
        """Append a record. It then survives the death of the process, and after the next sync that of the machine."""
        record = journal.frame(self.study.layout, self._epoch, payload)
        self._journal_bytes += len(record)
        with self._saving():
            if self._journal is None:
                self.claim.verify()
                self._journal = os.open(self._journal_path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
                _sync_folder(self.path.parent)
            journal.write_all(self._journal, record)
        self._unsynced_since = self._unsynced_since or time.monotonic()

    def add_machine(self, kind: str) -> None:
        """Record a kind of CPU, before the first result that comes from it."""
        self.machines.add(kind)
        self.append(codec.encode(Batch(machines=[kind])))

    def maintain(self, workers: int = 1, has_time: bool = False) -> None:
        """Sync the journal when that is due, and fold it in once it has outgrown the store. Call this often."""
        if self._unsynced_since and time.monotonic() - self._unsynced_since > journal.SYNC_SECONDS:
            self.sync()
        # All workers wait during a rebuild, so the more there are, the longer it is put off.
        if self._journal_bytes > max(SMALLEST_FOLD_BYTES * max(1, workers // 4), self._folded_bytes):
            with contextlib.suppress(Interrupted):
                self.fold()
        elif has_time and self._journal_bytes > self._head_start_bytes:
            self._work_ahead()

    def sync(self) -> None:
        with self._saving():
            self.claim.verify()
            if self._journal is not None:
                os.fsync(self._journal)
        self._unsynced_since = None

    def fold(self, others: Sequence[Store] = ()) -> None:
        """Rebuild the store with its journal in it, and with `others` of the same study."""
        if self._journal_bytes or others:
            with self._saving():
                self._close_journal()
                is_begun = self._head_start and not others and self._head_start.catch_up()
            try:
                if self._head_start and is_begun:
                    self._complete(self._head_start.rebuild, self._head_start.scratch)
                else:
                    self._drop_head_start()
                    with self._own_store() as store:
                        self._replace(self.study, [store, *others])
            finally:
                self._drop_head_start()
            self._head_start_bytes = HEAD_START_BYTES
            self._folded_bytes += self._journal_bytes
            self._journal_bytes = 0

    def restate(self, study: Study) -> None:
        """Change what the store says about itself, such as its `details`, but not its grid."""
        self.study = study
        with self._saving():
            self._close_journal()
        with Store(self.path) as store:
            self._replace(study, [store])
        self._journal_bytes = 0

    def progress(self) -> tuple[np.ndarray, dict[int, bytes]]:
        """Return the status of every cell, and the encoded checkpoints of unfinished runs."""
        status = np.empty(self.study.total, np.int8)
        with self._own_store() as store:
            for start, stop in slabs.blocks(store.grid_shape("status"), 1):
                status[start:stop] = store.read("status", start, stop)
            self._schema, self.machines = store.schema, store.machines
            return status, store.checkpoints()

    def _work_ahead(self) -> None:
        """Advance the head start on the next rebuild. Any error is left for that rebuild itself to report."""
        with contextlib.suppress(OSError, InputError):
            self._head_start = self._head_start or HeadStart(self._scratch(), self._own_store())
            if self._head_start.step():
                return
        self._drop_head_start()
        self._head_start_bytes = 2 * self._journal_bytes

    def _drop_head_start(self) -> None:
        if head_start := self._head_start:
            self._head_start = None
            head_start.close()

    def _own_store(self) -> Store:
        """Open the store, unless another has taken its place, in which case a rebuild would drop this job's records."""
        store = Store(self.path)
        if store.study.layout != self.study.layout:
            store.close()
            raise SaveError(f"{self.path} no longer holds this job. New results are in {self._journal_path}")
        return store

    def _create_or_continue(self) -> None:
        with self._saving():
            for leftover in self.path.parent.glob(glob.escape(self.path.name) + ".*.rebuilding"):
                leftover.unlink(missing_ok=True)
        if not self.path.exists():
            admission.refuse_foreign_journal(self.path, self.study)
            self._replace(self.study, [], keep_journal=True)
        with Store(self.path) as store:
            old, self._epoch = store.study, store.epoch
            if not admission.continues(store, self.study, self._defaults):
                with self._saving():  # No run has ever succeeded, as after a typo, so there is nothing to keep.
                    self._journal_path.unlink(missing_ok=True)
                self._replace(self.study, [])
                return
            before, now = old.loaded_globals, self.study.loaded_globals
            self.warnings += growth.changed_contents(before, now, "from those behind the stored runs")
            self.warnings += growth.retyped_arguments(old, self.study)
            self._keep_uncorrected(old)
            if damaged := store.journal.damaged_bytes:
                damage = f"{self._journal_path} was cut short or damaged ({damaged:,} bytes)"
                self.warnings.append(f"{damage}; those runs are computed again")
            # Folding before growing means that a journal always belongs to the grid of the store beside it.
            if self._journal_path.exists():
                self._replace(old, [store])
        if _stored_description(old) != _stored_description(self.study):
            self.restate(self.study)
        self._folded_bytes = self.path.stat().st_size

    def _keep_uncorrected(self, old: Study) -> None:
        """Leave out of the study any correction that the stored runs lack, so that every restart warns of it.

        A correction has no text where it cannot concern the job, and the store then counts as having it.
        """
        had, has = corrections_had(old, self.study), self.study.details.get(CORRECTIONS, {})
        if lacking := [text for name, text in has.items() if text and name not in had]:
            self.warnings += [f"an earlier release began this store, and since then {text}" for text in lacking]
            shared = {name: text for name, text in has.items() if name in had or not text}
            self.study = replace(self.study, details=self.study.details | {CORRECTIONS: shared})

    def _scratch(self) -> Path:
        return self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex[:8]}.rebuilding")

    def _replace(self, study: Study, stores: Sequence[Store], keep_journal: bool = False) -> None:
        scratch = self._scratch()
        try:
            with self._saving():
                self._complete(Rebuild(scratch, study, stores, self._defaults), scratch, keep_journal)
        finally:
            with contextlib.suppress(OSError):
                scratch.unlink()

    def _complete(self, rebuild: Rebuild, scratch: Path, keep_journal: bool = False) -> None:
        with self._saving():
            with rebuild:
                self._epoch = rebuild.finish(self._check_stop)
            self.claim.verify()
            with contextlib.suppress(OSError):  # A store that was shared with a group stays so.
                shutil.copymode(self.path, scratch)
            os.replace(scratch, self.path)
            _sync_folder(self.path.parent)
            if not keep_journal:
                self._journal_path.unlink(missing_ok=True)

    def _close_journal(self) -> None:
        descriptor, self._journal, self._unsynced_since = self._journal, None, None
        if descriptor is not None:
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def _check_stop(self) -> None:
        if self._should_stop():
            raise Interrupted

    @contextlib.contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = "Free some space" if error.errno in NO_ROOM else "Mend that"
            raise SaveError(
                f"cannot write the store {self.path}: {error.strerror}. What was saved before is intact. "
                f"{remedy}, then repeat the command"
            ) from None


def _stored_description(study: Study) -> tuple[Any, ...]:
    return study.layout, study.header(), study.job, study.skips


def _sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Some file systems cannot sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
