"""A store written in format version 2 must open whole, and be resumed, for ever."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

import hpcopt


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format2"), tmp_path / "format2")


@pytest.mark.parametrize("name", ["labelled", "named"])
def test_it_is_resumed(folder, name):
    store = folder / f"{name}.h5"
    assert xr.load_dataset(store).status.sum() == 2
    assert hpcopt.status(store).done == hpcopt.run(folder / f"{name}.toml", store, quiet=True).computed == 4
    xr.testing.assert_equal(hpcopt.load(store), hpcopt.load(folder / f"{name}.finished.h5"))


def test_labels_and_names_are_read(folder):
    cases = hpcopt.load(folder / "labelled.h5").cases.sel(run=[0, 2])
    assert cases.sel(place="north").values.tolist() == [[1, 1], [2, 2]]
    assert cases.drop_sel(place="north").sum("place").values.tolist() == [[1.5, 1.5], [2.5, 2.5]]
    named = hpcopt.load(folder / "named.h5")
    assert named.best_parameters.sel(parameter=["share", "beds"]).values.tolist() == [pytest.approx(0.25, abs=0.01), 3]
    assert named.solver_status.attrs["flag_meanings"].split()[int(named.solver_status[0])] == "budget"
