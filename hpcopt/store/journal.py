"""The append-only file beside a store. Each record is framed and checksummed, so damage costs only what it touches."""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

SYNC_SECONDS = 1.0  # An appended record is synced to the disk within about this long.
SIGNATURE = b"\x89HPCJ\r\n"  # The byte after this is the format version.
MAGIC = SIGNATURE + b"\x02"
_READABLE = (SIGNATURE + b"\x01", MAGIC)
# The fields are the magic, the study's layout, the store's epoch, and the payload's length and CRC-32.
_FIELDS = struct.Struct("<8s8sIQI")
_FRAME_BYTES = _FIELDS.size + 4  # The fields are followed by their own CRC-32.
_SEARCH_BYTES = 1 << 20


class Record(NamedTuple):
    layout: bytes
    epoch: int
    offset: int  # The payload begins here in the file.
    payload: bytes


def journal_path(store: Path) -> Path:
    return store.with_name(store.name + ".journal")


def frame(layout: bytes, epoch: int, payload: bytes) -> bytes:
    fields = _FIELDS.pack(MAGIC, layout, epoch, len(payload), zlib.crc32(payload))
    return b"".join([fields, zlib.crc32(fields).to_bytes(4, "little"), payload])


def write_all(descriptor: int, data: bytes) -> None:
    left = memoryview(data)
    while len(left):
        left = left[os.write(descriptor, left) :]


def scan(file: BinaryIO, position: int = 0) -> Iterator[Record | int]:
    """Yield every intact record in order, and the length in bytes of each damaged stretch between them."""
    descriptor = file.fileno()
    size = os.fstat(descriptor).st_size
    while position < size:
        if record := _record_at(descriptor, position):
            yield record
            position = record.offset + len(record.payload)
        else:
            following = _next_magic(descriptor, position + 1, size)
            yield following - position
            position = following


def _record_at(descriptor: int, position: int) -> Record | None:
    head = os.pread(descriptor, _FRAME_BYTES, position)
    if len(head) < _FRAME_BYTES or zlib.crc32(head[:-4]) != int.from_bytes(head[-4:], "little"):
        return None
    magic, layout, epoch, length, checksum = _FIELDS.unpack_from(head)
    if magic not in _READABLE:
        return None
    payload = os.pread(descriptor, length, position + _FRAME_BYTES)
    if len(payload) < length or zlib.crc32(payload) != checksum:
        return None
    return Record(layout, epoch, position + _FRAME_BYTES, payload)


def _next_magic(descriptor: int, position: int, size: int) -> int:
    for start in range(position, size, _SEARCH_BYTES):
        found = os.pread(descriptor, _SEARCH_BYTES + len(MAGIC), start).find(SIGNATURE)
        if found >= 0:
            return min(start + found, size)
    return size
