"""The smoothed hit rate, on synthetic surfaces whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from analysis.synthetic_stores import axis, coin_runs, coins, sampled, study, write
from scipy.special import expit

from hpcopt import analysis
from hpcopt.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

SIDE = np.linspace(0, 1, 15)
AXES = [axis("solver.a", SIDE), axis("solver.b", SIDE)]
A, B = np.meshgrid(SIDE, SIDE, indexing="ij")
TRUTHS = {
    "hill": 0.1 + 0.8 * np.exp(-((A - 0.6) ** 2 + (B - 0.4) ** 2) / 0.08),
    "ledge": expit(25 * (B - 0.3 + 0.15 * A)) * (0.45 + 0.5 * A),
    "flat": np.full(A.shape, 0.3),
}


def error(found, truth):
    return float(np.sqrt(np.mean((found.hit_rate.values - truth) ** 2)))


@pytest.mark.parametrize("name", TRUTHS)
def test_it_is_closer_to_the_truth_and_its_intervals_cover(tmp_path, name):
    truth, covered, gains, widths = TRUTHS[name], [], [], []
    for seed in range(8):
        store = coins(tmp_path / f"{seed}.h5", truth, 24, AXES, seed=seed)
        plain, smooth = analysis.hit_rate(store), analysis.hit_rate(store, smooth=True)
        covered.append(((smooth.lower <= truth) & (truth <= smooth.upper)).mean())
        gains.append(error(smooth, truth) / error(plain, truth))
        widths.append((smooth.upper - smooth.lower).mean() / (plain.upper - plain.lower).mean())
    assert np.mean(covered) > 0.92
    assert np.mean(gains) < 0.45
    assert np.mean(widths) < 0.5


def test_a_point_that_contradicts_the_surface_keeps_its_own_rate(tmp_path):
    truth = np.where((SIDE[7] == A) & (SIDE[7] == B), 1, 0.1)
    with pytest.warns(UserWarning, match="contradict a smooth surface at 1 point,"):
        smooth = analysis.hit_rate(coins(tmp_path / "s.h5", truth, 24, AXES), smooth=True)
    assert smooth.hit_rate[7, 7] == 1
    assert smooth.hit_rate[0, 0] < 0.2


@pytest.mark.parametrize("rate", [0, 1])
def test_runs_that_all_agree_give_no_wider_an_interval_than_their_own(tmp_path, rate):
    smooth = analysis.hit_rate(coins(tmp_path / "s.h5", np.full(A.shape, rate), 24, AXES), smooth=True)
    interval = smooth[["hit_rate", "lower", "upper"]].to_dataarray()
    assert np.abs(interval - rate).max() < 0.14  # a point's own is that wide


def test_labels_get_a_surface_each_and_points_without_runs_get_nothing(tmp_path):
    axes = [axis("solver.kind", ["poor", "good"]), axis("solver.a", np.geomspace(1e3, 1e-3, 12))]
    truth = np.array([np.linspace(0.05, 0.3, 12), np.linspace(0.95, 0.7, 12)])
    store = coins(tmp_path / "s.h5", truth, 200, axes, done=np.arange(24)[:, None] != 5)
    found = analysis.hit_rate(store, smooth=True).hit_rate.values
    assert np.argwhere(np.isnan(found)).tolist() == [[0, 5]]
    assert np.nanmax(np.abs(found - truth)) < 0.05


def test_sampled_points_in_three_dimensions(tmp_path):
    a, b, c = np.random.default_rng(0).random((3, 600))
    truth = expit(4 * a - 6 * (b - 0.5) ** 2 - 2 * c)
    store = coins(tmp_path / "s.h5", truth, 4, [sampled("solver", a=a, b=b, c=c)])
    assert error(analysis.hit_rate(store, smooth=True), truth) < error(analysis.hit_rate(store), truth) / 4


def test_what_cannot_be_smoothed_is_refused(tmp_path):
    with pytest.raises(InputError, match="needs a numeric axis with at least 5 values"):
        analysis.figure(coins(tmp_path / "few.h5", [0.5] * 4, 10), statistic="smoothed")
    paired = study(AXES, 4)
    paired = replace(paired, identity=paired.identity | {"runs.paired": True})
    with pytest.raises(InputError, match="runs are paired"):
        analysis.hit_rate(write(tmp_path / "paired.h5", paired, coin_runs(A, 4)), smooth=True)


def test_the_map_shows_where_the_level_is_crossed(tmp_path):
    store = coins(tmp_path / "s.h5", expit(8 * (A - 0.5)), 24, AXES, job={"success": {"level": 0.5}})
    figure = analysis.figure(store, statistic="smoothed")
    crossing, above, below = (lines.get_paths()[0].vertices[:, 0].mean() for lines in figure.axes[0].collections[1:])
    assert below < crossing < above
    assert crossing == pytest.approx(0.5, abs=0.02)
    assert "Smoothed over a and b. Its 95 % interval is" in figure.get_supxlabel()
