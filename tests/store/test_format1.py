"""A store written in format version 1 must open whole, and be resumed, for ever."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcopt
from hpcopt.store import Store
from hpcopt.store.codec import decode_checkpoint

NAN = np.nan


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format1"), tmp_path / "format1") / "synthetic.h5"


def test_it_opens_whole(old):
    results = hpcopt.load(old)
    assert results.value.dims == ("x", "label", "run")
    assert (results.x.values.tolist(), results.label.values.tolist()) == ([1, 2.5], ["a", "bcd"])
    assert results.status.values.ravel().tolist() == [1, 1, 2, 0, 1, 2, 0, 1]
    np.testing.assert_array_equal(
        results.value.values.flat, [1.0546875, 1.1171875, NAN, NAN, 2.6640625, NAN, NAN, 2.890625]
    )
    assert results.pair.sel(x=2.5, label="bcd", run=1).values.tolist() == [2.5, 3]
    assert results.attrs["core_seconds"] == 3.5
    with Store(old) as store:
        assert store.failures() == [
            (n, f"ValueError: synthetic {n}", "Traceback: synthetic", 3, "node7") for n in (2, 5)
        ]
        states = {cell: decode_checkpoint(payload)[0].state for cell, payload in store.checkpoints().items()}
    assert {cell: {name: array.tolist() for name, array in state.items()} for cell, state in states.items()} == {
        cell: {"generation": cell, "genes": [[0.25, 0.5]]} for cell in (3, 6)
    }


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_plain_xarray_sees_the_part_that_was_folded_in(old, engine):
    assert xr.load_dataset(old, engine=engine).status.values.ravel().tolist() == [1, 1, 2, 0, 0, 0, 0, 0]


def test_it_is_resumed(old):
    job = old.with_name("job.toml")
    assert hpcopt.run(job, old, quiet=True)[1:] == (6, 2, 8, 2, 1)
    assert hpcopt.run(job, old, retry_failed=True, quiet=True)[1:] == (8, 0, 8, 2, 0)
    expected = [1.0546875, 1.1171875, 1.078125, 1.265625, 2.6640625, 3.0546875, 2.6640625, 2.890625]
    assert hpcopt.load(old).value.values.ravel().tolist() == expected
    with Store(old) as store:
        assert (store.failures(), store.checkpoints()) == ([], {})
