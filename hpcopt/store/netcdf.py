"""The layout of the store file: HDF5 written so that it is also netCDF-4. docs/store.md is its specification."""

import contextlib
import hashlib
import json
import re
import unicodedata
from typing import Any

import h5py
import numpy as np

from hpcopt.store import slabs
from hpcopt.store.records import Labelled
from hpcopt.store.schema import Schema
from hpcopt.store.study import Axis, Study

FORMAT_VERSION = 2
INTERNAL = "hpcopt"  # This group holds failures and checkpoints, and xarray does not show it.
SKIPS = f"{INTERNAL}/skips"
SET_ASIDE = f"{INTERNAL}/set_aside"  # This group holds results at points that were skipped after they had been run.
_FILTERS = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}
_LONGEST_NAME = 250  # The length is in bytes.
_DATE = re.compile(r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d{6})?)?")


def name_in_file(name: str) -> str:
    """Return a form of the name that netCDF accepts. The store's header keeps the name as the user wrote it."""
    is_valid = not re.search(r"[\0-\x1f\x7f/]| $", name) and unicodedata.is_normalized("NFC", name)
    if not is_valid or len(name.encode()) > _LONGEST_NAME:
        return f"_{re.sub(r'[^0-9A-Za-z]', '_', name)[:100]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return f"_{name}" if re.match(r"_*[ -/:-@\[-^`{-~]", name) else name


def variable_in(file: h5py.File, name: str) -> Any:
    """Look up a variable by the user's name for it. Format version 1 wrote every name unchanged."""
    return file[name if (valid := name_in_file(name)) == name or file.attrs["format_version"] == 1 else valid]


def write_study(file: h5py.File, study: Study, schema: Schema) -> None:
    """Write the header, and a coordinate for every dimension of the grid and of the results."""
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["title"] = study.title
    file.attrs["job"] = json.dumps(study.job)
    file.attrs["study"] = json.dumps(study.header() | {"constants": list(study.constants)})
    for axis in study.axes:
        scale = _write_scale(file, axis.name, axis.columns[0] if axis.is_plain else np.arange(len(axis)))
        for name, column in () if axis.is_plain else zip(axis.names, axis.columns, strict=True):
            _write_values(file, name, column).dims[0].attach_scale(scale)
    runs = file.create_dataset("run", (study.count,), "i4", chunks=slabs.block_shape((study.count,), 4), **_FILTERS)
    for start, stop in slabs.blocks((study.count,), 4):
        runs[start:stop] = np.arange(start, stop)
    runs.make_scale("run")
    for dim, size in schema.sizes.items():
        labels = schema.labels.get(dim, study.labels.get(dim, []))
        if (dates := as_dates(schema.labels.get(dim, []))) is None:
            _write_scale(file, dim, labels if len(labels) == size else np.arange(size))
        else:
            scale = _write_scale(file, dim, dates.astype(np.int64))
            scale.attrs.update(units="microseconds since 1970-01-01", calendar="proleptic_gregorian")
    for name, (dims, data) in study.constants.items():
        constant = create_variable(file, name, (), dims, "f8")
        constant[()] = slabs.padded(np.asarray(data, float)[None], constant.shape)[0]


def as_dates(labels: list[Any]) -> np.ndarray | None:
    """Convert the labels to dates if all of them are ISO dates, or else return None."""
    if labels and all(isinstance(label, str) and _DATE.fullmatch(label) for label in labels):
        with contextlib.suppress(ValueError):
            return np.array(labels, "datetime64[us]")
    return None


def read_study(file: h5py.File) -> Study:
    header = json.loads(file.attrs["study"])
    axes = tuple(_read_axis(file, axis) for axis in header.pop("axes"))
    constants = {name: Labelled(dims_of(file[name]), np.asarray(file[name][()])) for name in header.pop("constants")}
    skips = read_bytes(file[SKIPS]) if SKIPS in file else b""
    return Study(**header, axes=axes, constants=constants, job=json.loads(file.attrs["job"]), skips=skips)


def _read_axis(file: h5py.File, header: dict[str, Any]) -> Axis:
    keys, names = tuple(header["keys"]), tuple(header["names"])
    columns = tuple(_values(variable_in(file, name)) for name in names)
    return Axis(header["name"], keys, names, columns, header.get("labelled"), header.get("whole"))


def create_variable(file: h5py.File, name: str, grid: tuple[str, ...], own: tuple[str, ...], dtype: str) -> Any:
    """Create an empty variable. Chunks that are never written take no room, and read as NaN, or 0 for `status`."""
    grid_shape, own_shape = (tuple(len(variable_in(file, dim)) for dim in dims) for dims in (grid, own))
    shape, options = grid_shape + own_shape, {}
    if shape and all(shape):
        options = _FILTERS | {"chunks": slabs.block_shape(grid_shape, row_bytes(own_shape)) + own_shape}
    dataset = file.create_dataset(name, shape, dtype, fillvalue=np.nan if dtype == "f8" else 0, **options)
    for position, dim in enumerate(grid + own):
        dataset.dims[position].attach_scale(variable_in(file, dim))
    return dataset


def flag_attributes(words: list[str], dtype: Any) -> dict[str, Any]:
    """Return the attributes of a flag variable by the CF conventions, which separate meanings by spaces."""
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


def _write_scale(file: h5py.File, name: str, values: Any) -> Any:
    dataset = _write_values(file, name, values)
    dataset.make_scale(name_in_file(name))
    return dataset


def _write_values(file: h5py.File, name: str, values: Any) -> Any:
    name = name_in_file(name)
    if len(values) and isinstance(values[0], str):
        return file.create_dataset(name, data=list(map(str, values)), dtype=h5py.string_dtype())
    data = np.asarray(values)
    if data.dtype != bool:
        return file.create_dataset(name, data=data, fletcher32=bool(data.size))
    dataset = file.create_dataset(name, data=data.astype("i1"))
    dataset.attrs["dtype"] = "bool"  # netCDF has no booleans, and this is how xarray marks them.
    return dataset


def _values(dataset: Any) -> list[Any]:
    if h5py.check_string_dtype(dataset.dtype):
        return list(dataset.asstr()[()])
    return list(dataset[()].astype(dataset.attrs.get("dtype", dataset.dtype)).tolist())
