"""The layout of the store file: HDF5 written so that it is also netCDF-4. docs/store.md is its specification."""

import contextlib
import json
import re
from typing import Any

import h5py
import numpy as np

from hpcopt.store import slabs
from hpcopt.store.records import Labelled
from hpcopt.store.schema import Schema
from hpcopt.store.study import Axis, Study

FORMAT_VERSION = 2
INTERNAL = "hpcopt"  # the group for failures and checkpoints, which xarray does not show
SKIPS = f"{INTERNAL}/skips"
SET_ASIDE = f"{INTERNAL}/set_aside"  # the group for results at points that were skipped after they had been run
_FILTERS = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}
_DATE = re.compile(r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d{6})?)?")


def write_study(file: h5py.File, study: Study, schema: Schema) -> None:
    """The header, and a coordinate for every dimension of the grid and of the results."""
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["title"] = study.title
    file.attrs["job"] = json.dumps(study.job)
    file.attrs["study"] = json.dumps(study.header() | {"constants": list(study.constants)})
    for axis in study.axes:
        _write_values(file, axis.name, axis.columns[0] if axis.is_plain else np.arange(len(axis))).make_scale(axis.name)
        for name, column in () if axis.is_plain else zip(axis.names, axis.columns, strict=True):
            _write_values(file, name, column).dims[0].attach_scale(file[axis.name])
    runs = file.create_dataset("run", (study.count,), "i4", chunks=slabs.block_shape((study.count,), 4), **_FILTERS)
    for start, stop in slabs.blocks((study.count,), 4):
        runs[start:stop] = np.arange(start, stop)
    runs.make_scale("run")
    for dim, size in schema.sizes.items():
        labels = schema.labels.get(dim, study.labels.get(dim, []))
        if (dates := as_dates(schema.labels.get(dim, []))) is None:
            _write_values(file, dim, labels if len(labels) == size else np.arange(size)).make_scale(dim)
        else:
            _write_values(file, dim, dates.astype(np.int64)).make_scale(dim)
            file[dim].attrs.update(units="microseconds since 1970-01-01", calendar="proleptic_gregorian")
    for name, (dims, data) in study.constants.items():
        constant = create_variable(file, name, (), dims, "f8")
        constant[()] = slabs.padded(np.asarray(data, float)[None], constant.shape)[0]


def as_dates(labels: list[Any]) -> np.ndarray | None:
    """Labels that are all ISO dates, as dates."""
    if labels and all(isinstance(label, str) and _DATE.fullmatch(label) for label in labels):
        with contextlib.suppress(ValueError):
            return np.array(labels, "datetime64[us]")
    return None


def read_study(file: h5py.File) -> Study:
    header = json.loads(file.attrs["study"])
    axes = tuple(
        Axis(
            axis["name"],
            tuple(axis["keys"]),
            tuple(axis["names"]),
            tuple(_values(file[name]) for name in axis["names"]),
            axis.get("labelled"),
        )
        for axis in header.pop("axes")
    )
    constants = {name: Labelled(dims_of(file[name]), np.asarray(file[name][()])) for name in header.pop("constants")}
    skips = read_bytes(file[SKIPS]) if SKIPS in file else b""
    return Study(**header, axes=axes, constants=constants, job=json.loads(file.attrs["job"]), skips=skips)


def create_variable(file: h5py.File, name: str, grid: tuple[str, ...], own: tuple[str, ...], dtype: str) -> Any:
    """An empty variable. Chunks that are never written take no room and read as NaN, or 0 for `status`."""
    grid_shape, own_shape = (tuple(len(file[dim]) for dim in dims) for dims in (grid, own))
    shape, options = grid_shape + own_shape, {}
    if shape and all(shape):
        options = _FILTERS | {"chunks": slabs.block_shape(grid_shape, row_bytes(own_shape)) + own_shape}
    dataset = file.create_dataset(name, shape, dtype, fillvalue=np.nan if dtype == "f8" else 0, **options)
    for position, dim in enumerate(grid + own):
        dataset.dims[position].attach_scale(file[dim])
    return dataset


def flag_attributes(words: list[str], dtype: Any) -> dict[str, Any]:
    """As the CF conventions have them, which separate meanings by spaces."""
    meanings = " ".join("_".join(word.split()) for word in words)
    return {"flag_values": np.arange(len(words), dtype=dtype), "flag_meanings": meanings}


def row_bytes(own_shape: tuple[int, ...]) -> int:
    return 8 * int(np.prod(own_shape))


def dims_of(dataset: Any) -> tuple[str, ...]:
    return tuple(dim[0].name[1:] for dim in dataset.dims)


def write_bytes(group: h5py.Group, name: str, content: bytes) -> None:
    group.create_dataset(name, data=np.frombuffer(content, np.uint8), **_FILTERS).make_scale(name)


def read_bytes(dataset: Any) -> bytes:
    return bytes(dataset[()].tobytes())


def _write_values(file: h5py.File, name: str, values: Any) -> Any:
    if len(values) and isinstance(values[0], str):
        return file.create_dataset(name, data=list(map(str, values)), dtype=h5py.string_dtype())
    data = np.asarray(values)
    if data.dtype != bool:
        return file.create_dataset(name, data=data, fletcher32=bool(data.size))
    dataset = file.create_dataset(name, data=data.astype("i1"))
    dataset.attrs["dtype"] = "bool"  # netCDF has no booleans; this is how xarray marks them
    return dataset


def _values(dataset: Any) -> list[Any]:
    if h5py.check_string_dtype(dataset.dtype):
        return list(dataset.asstr()[()])
    return list(dataset[()].astype(dataset.attrs.get("dtype", dataset.dtype)).tolist())
