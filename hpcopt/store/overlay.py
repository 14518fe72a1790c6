"""A journal indexed by cell, so that any range of results is found without holding them in memory."""

import itertools
import os
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np

from hpcopt.store import codec, journal
from hpcopt.store.ranking import beats, standing
from hpcopt.store.records import Batch, Checkpoint, Labelled
from hpcopt.store.schema import Schema
from hpcopt.store.study import Study

_BUCKET_BITS = 14
_KEPT_BYTES = 16 << 20  # The range last read is cached up to this size, as the next variable probably needs it.
_JOINED_BYTES, _MOST_JOINED = 1 << 20, 128


class Overlay:
    """The records of one study in an open journal, as far as `index` has read it."""

    def __init__(self, file: BinaryIO | None, study: Study, store_epoch: int) -> None:
        self._file, self._study, self._store_epoch, self._position = file, study, store_epoch, 0
        self._spans = array("q")  # This has the offset and the length of each payload.
        self._ranges: dict[int, tuple[int, int]] = {}  # This has the first and the last cell of each batch.
        self._buckets: defaultdict[int, array[int]] = defaultdict(lambda: array("q"))
        self._best: np.ndarray | None = None  # This is the standing of each point's best run so far.
        self._contenders: set[int] = set()  # These batches held some point's best run when they arrived.
        self._kept: tuple[object, list[tuple[Batch, Schema]]] = None, []
        self.checkpoints: dict[int, int] = {}  # Each cell has the number of its latest checkpoint record.
        self.damaged_bytes = 0
        self.foreign_records = 0
        self.epoch = 0
        self.seconds = 0.0

    def index(self) -> Iterator[Batch]:
        """Read on from where the last call ended, yielding each batch once."""
        for record in journal.scan(self._file, self._position) if self._file else ():
            if isinstance(record, int):
                self.damaged_bytes, self._position = self.damaged_bytes + record, self._position + record
                continue
            self._position = record.offset + len(record.payload)
            if record.layout != self._study.layout:
                self.foreign_records += 1
                continue
            item, seconds = codec.decode(record.payload)
            number = len(self._spans) // 2
            self._spans.extend((record.offset, len(record.payload)))
            self.epoch = max(self.epoch, record.epoch)
            # Results can be applied twice without harm, but the store already counts an earlier epoch's time.
            self.seconds += seconds if record.epoch >= self._store_epoch else 0.0
            if isinstance(item, Checkpoint):
                self.checkpoints[item.cell] = number
            else:
                self._place(number, item)
                yield item

    def checkpoint(self, cell: int) -> bytes | None:
        return self._payload(self.checkpoints[cell]) if cell in self.checkpoints else None

    def _payload(self, number: int) -> bytes:
        assert self._file is not None
        offset, length = self._spans[2 * number : 2 * number + 2]
        return os.pread(self._file.fileno(), length, offset)

    def runs(self, start: int, stop: int) -> Iterator[tuple[Batch, Schema]]:
        """Yield all batches that may have a cell in the range, without their best runs. Similar batches are joined."""
        if self._kept[0] == (asked := (start, stop, self._position)):
            yield from self._kept[1]
            return
        kept, size = [], 0
        for batch in _joined(map(self._decoded, self._numbers(start, stop))):
            found, size = (batch, Schema.of(batch)), size + _bytes_of(batch)
            kept += [found] if size <= _KEPT_BYTES else []
            yield found
        self._kept = (asked, kept) if size <= _KEPT_BYTES else (None, [])

    def may_have_runs(self, start: int, stop: int) -> bool:
        return bool(self._numbers(start, stop))

    def best_runs(self, start: int, stop: int) -> Iterator[Batch]:
        """Yield every batch that may hold the best run of a point in this range of cells, oldest first."""
        return (self._decoded(number) for number in self._numbers(start, stop) if number in self._contenders)

    def _numbers(self, start: int, stop: int) -> list[int]:
        buckets = range(start >> _BUCKET_BITS, ((stop - 1) >> _BUCKET_BITS) + 1)
        numbers = sorted({number for bucket in buckets for number in self._buckets.get(bucket, ())})
        return [number for number in numbers if self._ranges[number][0] < stop and self._ranges[number][1] >= start]

    def _decoded(self, number: int) -> Batch:
        return codec.decode_batch(self._payload(number))

    def _place(self, number: int, batch: Batch) -> None:
        cells = np.concatenate([batch.cells, batch.failed_cells, batch.best_cells])
        self._ranges[number] = int(cells.min(initial=2**62)), int(cells.max(initial=0))
        buckets = cells >> _BUCKET_BITS
        for bucket in {*buckets[:1].tolist(), *buckets[1:][buckets[1:] != buckets[:-1]].tolist()}:
            self._buckets[bucket].append(number)
        if len(batch.best_cells):
            if self._best is None:
                self._best = np.full((3, self._study.points), np.nan)
            points, runs = np.divmod(batch.best_cells, self._study.count)
            new, held = standing(batch.best_of, runs), self._best[:, points]
            if (wins := beats(new, held) | (new == held).all(axis=0)).any():
                self._best[:, points[wins]] = new[:, wins]
                self._contenders.add(number)


def _bytes_of(batch: Batch) -> int:
    return batch.cells.nbytes + sum(array.data.nbytes for array in batch.values.values())


def _form(batch: Batch) -> object:
    return [(name, dims, data.shape[1:]) for name, (dims, data) in batch.values.items()], batch.labels, batch.texts


def _joined(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Join similar batches. A large job has many small ones, and each costs more to handle than its numbers do."""
    for _, alike in itertools.groupby(batches, _form):
        parts, size = [], 0
        for batch in alike:
            parts.append(batch)
            if (size := size + _bytes_of(batch)) > _JOINED_BYTES or len(parts) == _MOST_JOINED:
                yield _concatenated(parts)
                parts, size = [], 0
        yield from [_concatenated(parts)] if parts else []


def _concatenated(parts: list[Batch]) -> Batch:
    first = parts[0]
    values = {
        name: Labelled(dims, np.concatenate([part.values[name].data for part in parts]))
        for name, (dims, _) in first.values.items()
    }
    cells, failures = np.concatenate([part.cells for part in parts]), [one for part in parts for one in part.failures]
    return Batch(cells, values, failures=failures, labels=first.labels, texts=first.texts)
