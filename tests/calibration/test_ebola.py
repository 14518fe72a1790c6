"""The shipped jobs on the public Ebola tables."""

import math
import shutil

import numpy as np
import pytest
from commands import JOBS, opened

import hpcopt

ALL_TEN = {"hospital_ratio": [0, 1], "funeral_ratio": [0, 3], "infectious0": [0, 300], "hospitalised0": [0, 300]}


@pytest.fixture
def fit(data_folder, tmp_path):
    (tmp_path / "data").symlink_to(data_folder)

    def run(name, overrides):
        hpcopt.run(
            shutil.copy(JOBS / f"ebola_{name}.toml", tmp_path), tmp_path / "fit.h5", overrides=overrides, quiet=True
        )
        return opened(tmp_path / "fit.h5")

    return run


def test_the_reference_errors_for_guinea(fit):
    fixed = {"beta_i": 0.19, "kappa": 0.002, "control_day": 140, "fatality_early": 0.41, "fatality_late": 0.57}
    fixed["exposed0"] = [30, 30 + 1e-9]
    found = fit("guinea", {"problem.parameters": fixed, "solver.generations": 0, "runs.count": 1})
    np.testing.assert_allclose(found.pick_objectives[0, -1], [0.0618874, 0.0578871], rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(("parameters", "limit"), [({}, 0.0275), (ALL_TEN, 0.0256)], ids=["six", "ten"])
def test_the_worst_of_thirty_fits_of_guinea(fit, parameters, limit):
    norms = fit("guinea", {"problem.parameters": parameters}).cost.values
    assert len(norms) == 30
    assert norms.max() <= limit


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "parameters", "least_squares"),
    [
        ("liberia", {}, (0.0497, 0.0492)),
        ("liberia", ALL_TEN, (0.0487, 0.0489)),
        ("sierra_leone", {}, (0.0433, 0.0406)),
        ("sierra_leone", ALL_TEN, (0.0428, 0.0404)),
    ],
)
def test_the_other_countries_come_within_three_per_cent_of_least_squares(fit, name, parameters, least_squares):
    norms = fit(name, {"problem.parameters": parameters}).cost
    assert norms.size == 30
    np.testing.assert_allclose(norms, math.hypot(*least_squares), rtol=0.03)


def test_the_world_has_ten_objectives_over_190_countries(fit):
    found = fit("world", {"solver.generations": 1, "solver.population": 10})
    assert (found.sizes["objective"], found.sizes["parameter"], found.sizes["place"]) == (10, 24, 190)
    others = {"Nigeria", "Mali", "Senegal", "United States", "Spain", "United Kingdom", "Italy"}
    assert set(found.place.values[found.infected > 0]) == {"Guinea", "Liberia", "Sierra Leone", *others}
    wrong = ((found.final_cases >= 1) != (found.infected > 0)).sum("place")
    assert np.array_equal(wrong, found.pick_objectives.sel(objective=["missed", "false"]).sum("objective"))
