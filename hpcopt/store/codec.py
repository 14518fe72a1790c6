"""Batches and checkpoints as bytes: a JSON table of contents, then raw little-endian arrays. Never pickle."""

import json
import math
import struct
from typing import Any

import numpy as np

from hpcopt.store.records import Batch, Checkpoint, Failure, Labelled

_LENGTH = struct.Struct("<I")


def encode(item: Batch | Checkpoint, seconds: float = 0.0) -> bytes:
    """Encode an item, with the computing time in `seconds` that it accounts for."""
    contents: dict[str, Any] = {"seconds": seconds}
    arrays: list[tuple[str, str, tuple[str, ...], np.ndarray]]
    if isinstance(item, Checkpoint):
        contents["checkpoint"] = int(item.cell)
        arrays = [("state", name, (), np.asarray(data)) for name, data in item.state.items()]
        arrays = [(*head, data.astype(data.dtype.newbyteorder("<"), copy=False)) for *head, data in arrays]  # type: ignore[misc]
    else:
        contents["failures"] = item.failures
        contents |= {name: part for name in ("labels", "machines", "texts") if (part := getattr(item, name))}
        arrays = [("cells", name, (), np.asarray(getattr(item, name), "<i8")) for name in ("cells", "best_cells")]
        for part, values in (("values", item.values), ("best", item.best)):
            arrays += [(part, name, dims, np.asarray(data, "<f8")) for name, (dims, data) in values.items()]
    contents["arrays"] = [(part, name, dims, data.dtype.str, data.shape) for part, name, dims, data in arrays]
    table = json.dumps(contents, separators=(",", ":")).encode()
    return b"".join([_LENGTH.pack(len(table)), table, *(array[-1].tobytes() for array in arrays)])


def decode_checkpoint(payload: bytes) -> tuple[Checkpoint, float]:
    checkpoint, seconds = decode(payload)
    assert isinstance(checkpoint, Checkpoint)
    return checkpoint, seconds


def decode_batch(payload: bytes) -> Batch:
    batch = decode(payload)[0]
    assert isinstance(batch, Batch)
    return batch


def decode(payload: bytes) -> tuple[Batch | Checkpoint, float]:
    offset = _LENGTH.size + _LENGTH.unpack_from(payload)[0]
    contents = json.loads(payload[_LENGTH.size : offset])
    parts: dict[str, dict[str, Labelled]] = {"state": {}, "cells": {}, "values": {}, "best": {}}
    for part, name, dims, dtype, shape in contents["arrays"]:
        data = np.frombuffer(payload, dtype, math.prod(shape), offset).reshape(shape)
        parts[part][name] = Labelled(tuple(dims), data)
        offset += data.nbytes
    if "checkpoint" in contents:
        state = {name: array.data.copy() for name, array in parts["state"].items()}
        return Checkpoint(contents["checkpoint"], state), contents["seconds"]
    cells, failures = parts["cells"], [Failure(*failure) for failure in contents["failures"]]
    batch = Batch(cells["cells"].data, parts["values"], cells["best_cells"].data, parts["best"], failures)
    batch.labels, batch.texts = contents.get("labels", {}), contents.get("texts", {})
    batch.machines = contents.get("machines", [])
    return batch, contents["seconds"]
