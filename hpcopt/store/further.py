"""The outputs of further runs, kept beside a store until all that they lead to is in it.

The file is framed like the journal. A record is found by a hash of the study and of the run's input, so one that no
longer applies is never used.
"""

import contextlib
import hashlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

from hpcopt.errors import SaveError
from hpcopt.store import journal


class FurtherRuns:
    def __init__(self, store: Path, layout: bytes) -> None:
        self._path, self._layout, self._synced = store.with_name(store.name + ".further"), layout, time.monotonic()
        self._places: dict[bytes, tuple[int, int]] = {}  # This gives each payload's offset and length.
        with self._saving():
            self._file = self._path.open("a+b", buffering=0)
            for record in journal.scan(self._file):
                if not isinstance(record, int):
                    self._places[record.layout] = record.offset, len(record.payload)

    def output(self, given: bytes) -> bytes | None:
        place = self._places.get(self._key(given))
        return place and os.pread(self._file.fileno(), place[1], place[0])

    def add(self, given: bytes, output: bytes) -> None:
        with self._saving():
            journal.write_all(self._file.fileno(), journal.frame(self._key(given), 0, output))
            self._places[self._key(given)] = self._file.tell() - len(output), len(output)
            if time.monotonic() - self._synced > journal.SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def close(self, may_delete: bool) -> None:
        with self._saving(), self._file:
            if may_delete or not self._places:
                self._path.unlink(missing_ok=True)
            else:
                os.fsync(self._file.fileno())

    def _key(self, given: bytes) -> bytes:
        return hashlib.sha256(self._layout + given).digest()[:8]

    @contextlib.contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SaveError(f"cannot write {self._path}: {error.strerror}. Make room, and repeat the command") from None
