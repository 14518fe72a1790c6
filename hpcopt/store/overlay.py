"""A journal indexed by cell, so that any range of results is found without holding them in memory."""

import os
from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from hpcopt.store import codec, journal
from hpcopt.store.records import Batch, Checkpoint

_BUCKET_BITS = 14


class Overlay:
    """The records of one study in an open journal. Call `index` once before anything else."""

    def __init__(self, file: BinaryIO | None) -> None:
        self._file = file
        self._spans = array("q")  # the offset and length of each payload
        self._ranges: dict[int, tuple[int, int]] = {}  # the first and last cell of each batch
        self._buckets: defaultdict[int, array[int]] = defaultdict(lambda: array("q"))
        self.checkpoints: dict[int, int] = {}  # cell -> its latest record
        self.damaged_bytes = 0
        self.foreign_records = 0
        self.epoch = 0
        self.seconds = 0.0

    def index(self, layout: bytes, store_epoch: int) -> Iterator[Batch]:
        """Read the journal through, yielding each batch once."""
        for record in journal.scan(self._file) if self._file else ():
            if isinstance(record, int):
                self.damaged_bytes += record
                continue
            if record.layout != layout:
                self.foreign_records += 1
                continue
            item, seconds = codec.decode(record.payload)
            number = len(self._spans) // 2
            self._spans.extend((record.offset, len(record.payload)))
            self.epoch = max(self.epoch, record.epoch)
            # Results can be applied twice without harm, but the store already counts an earlier epoch's time.
            self.seconds += seconds if record.epoch >= store_epoch else 0.0
            if isinstance(item, Checkpoint):
                self.checkpoints[item.cell] = number
                continue
            cells = np.concatenate([item.cells, item.failed_cells, item.best_cells])
            self._ranges[number] = int(cells.min(initial=2**62)), int(cells.max(initial=0))
            for bucket in np.unique(cells >> _BUCKET_BITS).tolist():
                self._buckets[bucket].append(number)
            yield item

    def payload(self, number: int) -> bytes:
        assert self._file is not None
        offset, length = self._spans[2 * number : 2 * number + 2]
        return os.pread(self._file.fileno(), length, offset)

    def batches(self, start: int, stop: int) -> Iterator[Batch]:
        """Every batch that may hold a cell in the range, oldest first."""
        buckets = range(start >> _BUCKET_BITS, ((stop - 1) >> _BUCKET_BITS) + 1)
        for number in sorted({number for bucket in buckets for number in self._buckets.get(bucket, ())}):
            if self._ranges[number][0] < stop and self._ranges[number][1] >= start:
                batch = codec.decode(self.payload(number))[0]
                assert isinstance(batch, Batch)
                yield batch
