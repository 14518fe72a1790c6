"""Flat ranges against numpy, stores against plain xarray, and stores that are not whole."""

import math
from dataclasses import replace
from unittest import mock

import h5py
import numpy as np
import pytest
import xarray as xr
from commands import write
from faults.rig import kernel_job
from hypothesis import given
from hypothesis import strategies as st
from store.synthetic import payload, study

import hpcopt
from hpcopt.store import Store, slabs
from hpcopt.store.writer import Writer

SHAPES = st.lists(st.integers(1, 5), min_size=1, max_size=4).map(tuple)


@given(SHAPES, st.sampled_from([(), (2,), (3, 2)]), st.data())
def test_a_flat_range_is_numpys(shape, row, data):
    array = np.arange(math.prod(shape + row), dtype=float).reshape(shape + row)
    start = data.draw(st.integers(0, math.prod(shape) - 1))
    stop = data.draw(st.integers(start + 1, math.prod(shape)))
    expected = array.reshape(-1, *row).copy()
    with h5py.File("memory", "w", driver="core", backing_store=False) as file:
        dataset = file.create_dataset("data", data=array)
        np.testing.assert_array_equal(slabs.read_rows(dataset, shape, start, stop), expected[start:stop])
        expected[start:stop] = -1 - expected[start:stop]
        slabs.write_rows(dataset, shape, start, expected[start:stop])
        np.testing.assert_array_equal(dataset[()].reshape(-1, *row), expected)


@given(SHAPES, st.integers(1, 200))
def test_blocks_cover_the_grid_once_within_their_size(shape, rows):
    blocks = list(slabs.blocks(shape, slabs.BLOCK_BYTES // rows))
    assert [row for start, stop in blocks for row in range(start, stop)] == list(range(math.prod(shape)))
    assert max(stop - start for start, stop in blocks) <= rows


@pytest.fixture(scope="module")
def half_folded(tmp_path_factory):
    """Of every three cells one is in the store, one in the journal and one missing. Yields what numpy would hold."""
    path, big = tmp_path_factory.mktemp("half") / "s.h5", study((1, 2, 3), 7000)
    with mock.patch.object(slabs, "BLOCK_BYTES", 20_000), Writer(path, big) as writer:
        writer.append(payload(big, range(0, big.total, 3)))
        writer.fold()
        for first in range(1, big.total, 3000):
            writer.append(payload(big, range(first, first + 3000, 3)))
    expected = np.column_stack([np.repeat([1.0, 2, 3], 7000), np.tile(np.arange(7000), 3)])
    expected[2::3] = np.nan
    with Store(path) as store:
        yield store, expected


@given(st.lists(st.integers(0, 20_999) | st.integers(16_380, 16_390), min_size=1, max_size=6))
def test_store_and_journal_read_as_one_array(half_folded, rows):
    store, expected = half_folded
    np.testing.assert_array_equal(store.read("source", min(rows), max(rows)), expected[min(rows) : max(rows)])
    np.testing.assert_array_equal(store.take("source", np.array(rows)), expected[rows])
    np.testing.assert_array_equal(store.take("status", np.array(rows)), np.array(rows) % 3 != 2)


def odd_function(n, word, flag):
    return {"total": n * len(word) + flag, "ragged": np.arange(n), "matrix": np.eye(2) * n}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kinds")
    sweep = {"n": [1, 3], "word": ["né", "a b/c"], "flag": [False, True]}
    points = write(folder / "points.csv", "n,word\n1,one\n2,two\n")
    jobs = {
        "function": {"function": {"call": odd_function}, "sweep": sweep},
        "listed": {"function": {"call": odd_function, "flag": True}, "points": {"file": str(points)}},
        "no axes": {"function": {"call": odd_function, "n": 2, "word": "x", "flag": False}},
        "multistart": kernel_job(folder),
    }
    return {kind: hpcopt.run(job, folder / f"{kind}.h5", quiet=True).store for kind, job in jobs.items()}


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_plain_xarray_sees_what_hpcopt_does(stores, engine):
    for path in stores.values():
        plain = xr.load_dataset(path, engine=engine)
        xr.testing.assert_equal(plain[list(plain.data_vars)], hpcopt.load(path))
        assert plain.attrs["format_version"] == 2
        assert (plain.status == 1).all()
    point = xr.load_dataset(stores["function"], engine=engine).sel(n=1, word="né", flag=True, run=0)
    assert point.total == 3
    np.testing.assert_array_equal(point.ragged, [0, np.nan, np.nan])


def test_the_stored_layout_is_that_of_the_stored_study(stores):
    for path in stores.values():
        with Store(path) as store:
            assert vars(store.study)["layout"] == replace(store.study).layout


def test_a_damaged_store_is_an_error_and_never_other_numbers(stores, tmp_path):
    content, path = stores["multistart"].read_bytes(), tmp_path / "s.h5"
    path.write_bytes(content[:-100])
    with pytest.raises(hpcopt.InputError, match="damaged"):
        hpcopt.load(path)
    with h5py.File(stores["multistart"]) as file:
        places = [file[name].id.get_chunk_info(0).byte_offset + 5 for name in ("cost", "status", "alpha")]
        places.append(file["hpcopt/failures"].id.get_chunk_info(0).byte_offset)
    for place in places:
        path.write_bytes(content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :])
        with pytest.raises(hpcopt.InputError, match="damaged"):
            hpcopt.load(path)


def test_a_newer_format_is_refused(stores, tmp_path):
    (tmp_path / "s.h5").write_bytes(stores["function"].read_bytes())
    with h5py.File(tmp_path / "s.h5", "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(hpcopt.InputError, match="needs a newer hpcopt"):
        hpcopt.status(tmp_path / "s.h5")
