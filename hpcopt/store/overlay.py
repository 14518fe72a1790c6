"""A journal indexed by cell, so that any range of results is found without holding them in memory."""

import os
from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from hpcopt.store import codec, journal
from hpcopt.store.ranking import beats, standing
from hpcopt.store.records import Batch, Checkpoint
from hpcopt.store.schema import Schema
from hpcopt.store.study import Study

_BUCKET_BITS = 14
_KEPT_BYTES = 16 << 20  # of the batches last read, since the next variable is likely to need the same


class Overlay:
    """The records of one study in an open journal. It knows those that `index` has come to."""

    def __init__(self, file: BinaryIO | None, study: Study, store_epoch: int) -> None:
        self._file, self._study, self._store_epoch, self._position = file, study, store_epoch, 0
        self._spans = array("q")  # the offset and length of each payload
        self._ranges: dict[int, tuple[int, int]] = {}  # the first and last cell of each batch
        self._buckets: defaultdict[int, array[int]] = defaultdict(lambda: array("q"))
        self._best: np.ndarray | None = None  # the standing of each point's best run so far
        self._contenders: set[int] = set()  # batches that had the best run of some point when they came
        self._kept: dict[int, tuple[Batch, Schema]] = {}
        self.checkpoints: dict[int, int] = {}  # cell -> its latest record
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

    def payload(self, number: int) -> bytes:
        assert self._file is not None
        offset, length = self._spans[2 * number : 2 * number + 2]
        return os.pread(self._file.fileno(), length, offset)

    def batches(self, start: int, stop: int, best_only: bool = False) -> Iterator[tuple[Batch, Schema]]:
        """Every batch that may hold a cell in the range, or else the best run of a point there. Oldest first."""
        buckets = range(start >> _BUCKET_BITS, ((stop - 1) >> _BUCKET_BITS) + 1)
        numbers = {number for bucket in buckets for number in self._buckets.get(bucket, ())}
        earlier, self._kept, room = self._kept, {}, _KEPT_BYTES
        for number in sorted(numbers & self._contenders if best_only else numbers):
            if self._ranges[number][0] < stop and self._ranges[number][1] >= start:
                found = earlier.pop(number, None) or self._decoded(number)
                if (room := room - self._spans[2 * number + 1] - 4096) > 0:  # with its Python objects
                    self._kept[number] = found
                yield found

    def _decoded(self, number: int) -> tuple[Batch, Schema]:
        batch = codec.decode(self.payload(number))[0]
        assert isinstance(batch, Batch)
        return batch, Schema.of(batch)

    def _place(self, number: int, batch: Batch) -> None:
        cells = np.concatenate([batch.cells, batch.failed_cells, batch.best_cells])
        self._ranges[number] = first, last = int(cells.min(initial=2**62)), int(cells.max(initial=0))
        low, high = first >> _BUCKET_BITS, last >> _BUCKET_BITS
        for bucket in range(low, high + 1) if high - low < 2 else np.unique(cells >> _BUCKET_BITS).tolist():
            self._buckets[bucket].append(number)
        if len(batch.best_cells):
            if self._best is None:
                self._best = np.full((3, self._study.points), np.nan)
            points, runs = np.divmod(batch.best_cells, self._study.count)
            new, held = standing(batch.best_of, runs), self._best[:, points]
            if (wins := beats(new, held) | (new == held).all(axis=0)).any():
                self._best[:, points[wins]] = new[:, wins]
                self._contenders.add(number)
