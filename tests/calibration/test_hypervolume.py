"""Hypervolumes, and a compromise and a ranking that do not depend on units."""

import itertools
import json
import math
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from commands import ROOT
from in_process import fill

import hpcopt
from hpcopt import analysis
from hpcopt.analysis import fronts
from hpcopt.analysis.fronts.hypervolumes import dominated
from hpcopt.store import Store


def stress(x):
    return max(20 * math.sqrt(16 + x[2] ** 2) / (x[2] * x[0]), 80 * math.sqrt(1 + x[2] ** 2) / (x[2] * x[1]))


def truss(x, p):
    """Deb's two bars. The stress is rounded, so that a shift loses no bits and the search takes the same course."""
    volume = x[0] * math.sqrt(16 + x[2] ** 2) + x[1] * math.sqrt(1 + x[2] ** 2)
    return volume * p.unit, np.floor(stress(x)) + p.origin


TRUSS = hpcopt.Objectives(
    truss,
    {"a": (1e-5, 0.01), "b": (1e-5, 0.01), "y": (1, 3)},
    ["volume", "stress"],
    {"unit": 1, "origin": 0, "limit": 1e5},
    constraints=lambda x, p: stress(x) / p.limit - 1,
)


def job(sweep=None, **parameters):
    return {
        "problem": {"name": TRUSS, **parameters},
        "solver": {"name": "wasfga", "generations": 15},
        "sweep": sweep or {"population": [6, 40, 12]},
        "runs": {"count": 5, "paired": True},
    }


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return fill(job(), tmp_path_factory.mktemp("truss") / "truss.h5").store


def picks(path):
    with Store(path) as opened:
        return fronts.picks(opened)


def by_inclusion_and_exclusion(points):
    subsets = (some for size in range(1, len(points) + 1) for some in itertools.combinations(points, size))
    return sum((-1) ** (len(some) + 1) * np.prod(np.maximum(1 - np.max(some, axis=0), 0)) for some in subsets)


@pytest.mark.parametrize("objectives", [1, 2, 3, 4, 6, 10])
def test_volumes_agree_with_exact_ones(objectives):
    rng = np.random.default_rng(objectives)
    for _ in range(5):
        points = np.round(1.1 * rng.random((8, objectives)) ** 3, 1)  # with ties, and points outside the box
        tolerance = 1e-12 if objectives <= 3 else 0.002
        assert dominated(points) == pytest.approx(by_inclusion_and_exclusion(points), abs=tolerance)


@pytest.mark.parametrize(("objectives", "steps", "tolerance"), [(3, 30, 1e-12), (4, 12, 0.002)])
def test_the_volume_of_a_large_front(objectives, steps, tolerance):
    lattice = np.array([row for row in itertools.product(range(steps + 1), repeat=objectives) if sum(row) == steps])
    free = math.comb(steps - 1 + objectives, objectives)  # the cells whose lowest corner is under the plane
    assert dominated(lattice / steps) == pytest.approx(1 - free / steps**objectives, abs=tolerance)


@pytest.mark.parametrize("change", [{"unit": 2**30}, {"origin": -(2**20)}])
def test_units_change_neither_the_compromise_nor_the_ranking(store, tmp_path, change):
    other = fill(job(**change), tmp_path / "other.h5").store
    np.testing.assert_array_equal(hpcopt.load(other).pick_parameters, hpcopt.load(store).pick_parameters)
    ours, theirs = map(fronts.hypervolume, (store, other))
    np.testing.assert_allclose(theirs.hypervolume, ours.hypervolume, rtol=1e-10)
    assert theirs["rank"].values.tolist() == ours["rank"].values.tolist() == [3, 1, 2]


def test_the_compromise_is_no_end_of_the_front(store):
    found = picks(store).objectives.sel(population=40)
    assert (found.sel(pick="compromise") < found.sel(pick=["volume", "stress"]).max("pick")).all()


def test_all_outputs_give_the_ranking_and_its_box(store, tmp_path):
    found, objectives = fronts.hypervolume(store), hpcopt.load(store).objectives
    np.testing.assert_array_equal(found.ideal, [objectives.min(["population", "run", "solution"])] * 3)
    front = ((objectives - found.ideal) / (found.reference - found.ideal)).sel(population=6, run=0).dropna("solution")
    assert found.hypervolume[0, 0] == pytest.approx(by_inclusion_and_exclusion(front.values))
    np.testing.assert_allclose(
        found.upper - found["mean"], 2.776445 * found.hypervolume.std("run", ddof=1) / 5**0.5, 1e-6
    )
    assert not found.reliably_worse[1]
    table = pd.read_csv(hpcopt.export(store, tmp_path / "points.csv", per="point"))
    np.testing.assert_allclose(table[["hypervolume", "hypervolume_lower"]].T, [found["mean"], found.lower])
    np.testing.assert_allclose(table["reference[stress]"], found.reference.sel(objective="stress"))
    lines = analysis.summary(store)
    first = next(at for at, line in enumerate(lines) if "to the reference point (volume" in line)
    assert lines[first + 1].startswith(f"  population=40: {found['mean'].values[1]:.4f} (mean of 5 runs; 95 % interval")
    order = [label.get_text() for label in analysis.figure(store).axes[-1].get_yticklabels()]
    assert order == ["population=40", "population=12", "population=6"]
    with Store(store) as opened:
        assert fronts.summary_tables(opened)["Hypervolume by point"].population.tolist() == [40, 12, 6]


def test_each_problem_has_its_box_and_infeasible_fronts_have_no_volume(tmp_path):
    store = fill(job({"limit": [1, 2e4, 1e5], "population": [6, 12]}), tmp_path / "s.h5", every=slice(-1)).store
    found = fronts.hypervolume(store)
    assert (found.hypervolume[0] == 0).all()
    assert found.ideal[0].isnull().all()
    assert (found.reference.sel(objective="stress")[1] < 2.2e4).all()
    assert (found.reference.sel(objective="stress")[2] > 4e4).all()
    assert found.hypervolume.isnull().sum() == 1
    assert any("cannot be compared" in line for line in analysis.summary(store))
    hopeless = "\n".join(analysis.summary(fill(job(limit=1), tmp_path / "hopeless.h5").store))
    assert "nearest to being feasible" in hopeless
    assert "ypervolume" not in hopeless


def test_the_compromises_of_a_released_store_are_picked_anew(tmp_path):
    folder = shutil.copytree(ROOT / "tests/store/released", tmp_path / "released")
    stores = (
        fill(folder / "objectives.toml", folder / "new.h5", {"solver.reference_point": [0, 0]}).store,
        folder / "objectives.finished.h5",
    )
    np.testing.assert_allclose(picks(stores[1]).parameters, hpcopt.load(stores[0]).pick_parameters, rtol=1e-7)
    assert (picks(stores[1]).norm != hpcopt.load(stores[1]).pick_norm).any()
    ours, theirs = map(analysis.summary, stores)
    assert ours[0] == theirs[0]
    assert any("an earlier release" in line for line in theirs)


def test_a_later_store_with_the_old_compromise_says_so_when_resumed(tmp_path, capsys):
    store = fill(job(), tmp_path / "old.h5", every=slice(14)).store
    with h5py.File(store, "r+") as file:
        header = json.loads(file.attrs["study"])
        del header["details"]["corrections"]
        file.attrs["study"] = json.dumps(header)
    hpcopt.run(job(), store, quiet=True)
    assert "no longer depends on the objectives' units" in capsys.readouterr().err
    assert any("an earlier release" in line for line in analysis.summary(store))
