"""Reads and writes an N-dimensional dataset as a flat sequence of rows, one block of bounded size at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

BLOCK_BYTES = 1 << 20


def block_shape(shape: tuple[int, ...], row_bytes: int) -> tuple[int, ...]:
    """Return the largest box of about BLOCK_BYTES whose rows are consecutive. This is also the HDF5 chunk."""
    room, sizes = max(1, BLOCK_BYTES // max(1, row_bytes)), []
    for size in reversed(shape):
        sizes.append(max(1, min(size, room)))
        room //= size
    return tuple(reversed(sizes))


def blocks(shape: tuple[int, ...], row_bytes: int) -> Iterator[tuple[int, int]]:
    """Yield the flat range of each box of `block_shape`, in order."""
    box = block_shape(shape, row_bytes)
    split = max((dim for dim, size in enumerate(box) if size < shape[dim]), default=0)
    period, rows = math.prod(shape[split:]), math.prod(box)
    for base in range(0, math.prod(shape), period):
        for start in range(base, base + period, rows):
            yield start, min(start + rows, base + period)


def boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Yield the fewest boxes that cover a flat range, in order."""
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        index, offset = divmod(start, inner)
        if offset == 0 and (whole := (stop - start) // inner):
            yield (slice(index, index + whole), *(slice(0, size) for size in shape[1:]))
            start += whole * inner
        else:
            end = min(inner, offset + stop - start)
            for box in boxes(shape[1:], offset, end):
                yield (slice(index, index + 1), *box)
            start += end - offset


def read_rows(dataset: Any, shape: tuple[int, ...], start: int, stop: int) -> np.ndarray:
    row = dataset.shape[len(shape) :]
    parts = [
        np.reshape(dataset[box], (math.prod(part.stop - part.start for part in box), *row))
        for box in boxes(shape, start, stop)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def write_rows(dataset: Any, shape: tuple[int, ...], start: int, rows: np.ndarray) -> None:
    for box in boxes(shape, start, start + len(rows)):
        sizes = [part.stop - part.start for part in box]
        dataset[box] = rows[: math.prod(sizes)].reshape((*sizes, *rows.shape[1:]))
        rows = rows[math.prod(sizes) :]


def copy_chunk(source: Any, target: Any, shape: tuple[int, ...], start: int) -> bool:
    """Copy the block that begins at this row, if it is one chunk of the same form in both datasets."""
    form = "shape", "chunks", "dtype", "compression", "shuffle", "fletcher32"
    if any(getattr(source, one) != getattr(target, one) for one in form):
        return False
    if not source.chunks or source.chunks[len(shape) :] != source.shape[len(shape) :]:
        return False
    corner = (*map(int, np.unravel_index(start, shape)), *[0] * (source.ndim - len(shape)))
    if source.id.get_chunk_info_by_coord(corner).size:
        mask, data = source.id.read_direct_chunk(corner)
        target.id.write_direct_chunk(corner, data, mask)
    return True


def padded(rows: np.ndarray, row_shape: tuple[int, ...]) -> np.ndarray:
    """Pad rows to `row_shape` with NaN. Rows of lower rank gain trailing dimensions."""
    if rows.shape[1:] == row_shape:
        return rows
    rows = rows.reshape(rows.shape + (1,) * (len(row_shape) + 1 - rows.ndim))
    grown = np.full((len(rows), *row_shape), np.nan)
    grown[tuple(map(slice, rows.shape))] = rows
    return grown
