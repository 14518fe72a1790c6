"""`surface`, `crossing` and the pick from a plain grid, on synthetic surfaces whose truth is known."""

import itertools

import numpy as np
import pytest
from analysis.synthetic_stores import axis, coins, exact, sampled, study, write
from scipy.special import expit

from hpcopt import analysis
from hpcopt.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

SIDE = np.linspace(0, 1, 13)
AXES = [axis("solver.a", SIDE), axis("solver.b", SIDE)]
A, B = np.meshgrid(SIDE, SIDE, indexing="ij")
SLOPE, EFFORT = expit(3 * A + 2 * B - 2.5), 1000 * (1 + A + 2 * B)
HALF = {"success": {"level": 0.5}}


def means(path, truth, noise, count, axes=AXES, seed=0, **options):
    values = np.ravel(truth)[:, None] + noise * np.random.default_rng(seed).standard_normal((np.size(truth), count))
    return write(path, study(axes, count, "function"), {"value": values}, **options)


def holds(found, truth):
    return ((found.lower <= truth) & (truth <= found.upper)).values


@pytest.mark.parametrize("runs", [6, 24])
def test_intervals_hold_beside_a_cliff(tmp_path, runs):
    truth, is_beside = np.where(B > 0.62 - 0.3 * A, 0.85, 0.1), np.abs(B - 0.62 + 0.3 * A) < SIDE[1]
    found = [analysis.surface(coins(tmp_path / f"{seed}.h5", truth, runs, AXES, seed=seed)) for seed in range(6)]
    assert np.mean([holds(one, truth)[is_beside].mean() for one in found]) > 0.91
    assert np.mean([(one.upper - one.lower).values[~is_beside].mean() for one in found]) < 1 / np.sqrt(runs)


def test_many_runs_that_agree_keep_their_weight_beside_a_sheer_drop(tmp_path):
    found = analysis.surface(coins(tmp_path / "s.h5", np.abs(A - 0.5) < 0.1, 60, AXES))
    assert (found.upper - found.lower).max() <= 1 - 0.0025 ** (1 / 60) + 1e-9


def test_means_are_smoothed_and_points_without_runs_are_filled_in(tmp_path):
    truth, done = 100 + 10 * np.sin(3 * A) * B + 20 * (A > 0.7), np.arange(A.size)[:, None] % 5 > 0
    found = [analysis.surface(means(tmp_path / f"{n}.h5", truth, 3, 4, seed=n, done=done), "value") for n in range(4)]
    assert np.mean([holds(one, truth).mean() for one in found]) > 0.92
    assert np.median(np.abs(found[0].estimate - truth)) < 0.674 * 3 / np.sqrt(4) * 0.7
    assert found[0].runs.values.ravel().tolist() == (4 * done[:, 0]).tolist()
    assert "Unfinished" in found[0].note


def test_results_of_zero_or_one_count_as_hits(tmp_path):
    died = np.random.default_rng(0).random((A.size, 5)) < (0.02 * A).reshape(-1, 1)
    found = analysis.surface(write(tmp_path / "s.h5", study(AXES, 5, "function"), {"died": died}), "died")
    assert found.lower.min() >= 0
    assert holds(found, 0.02 * A).mean() > 0.9


def test_ten_settings_with_a_category_and_not_eleven(tmp_path):
    rng = np.random.default_rng(0)
    columns = {f"x{at}": rng.random(500) for at in range(9)} | {"kind": rng.choice(["p", "q", "r"], 500)}
    truth = 3 * columns["x0"] ** 2 + 2 * (columns["kind"] == "q")
    found = analysis.surface(means(tmp_path / "a.h5", truth, 1, 2, [sampled("function", **columns)]), "value")
    assert np.sqrt(np.mean((found.estimate.values - truth) ** 2)) < 0.4 / np.sqrt(2)
    with pytest.raises(InputError, match="varies 11 parameters, and the limit is 10"):
        analysis.surface(means(tmp_path / "b.h5", truth, 1, 2, [sampled("function", **columns, y=truth)]), "value")


def test_a_mean_is_not_made_up_where_runs_fail(tmp_path):
    found = analysis.surface(means(tmp_path / "s.h5", A, 0.1, 4, failed=(A > 0.7).reshape(-1, 1)), "value")
    assert np.isnan(found.estimate.values).tolist() == (A > 0.7).tolist()


def test_a_crossing_is_where_the_truth_crosses(tmp_path):
    truth, covered, widths = (2.5 - 2 * SIDE) / 3, [], []
    for seed in range(6):
        found = analysis.crossing(coins(tmp_path / f"{seed}.h5", SLOPE, 24, AXES, seed=seed), "a", 0.5)
        assert found.crossing.dims == ("b",)
        assert np.abs(found.crossing - truth).mean() < 0.04
        covered.append(holds(found, truth).mean())
        widths.append(np.median(found.upper - found.lower))
    assert np.mean(covered) > 0.92
    assert np.mean(widths) < 0.25


@pytest.mark.parametrize("sign", [3, -3])
def test_a_cliff_may_be_anywhere_between_two_points(tmp_path, sign):
    store = means(tmp_path / "s.h5", sign * (SIDE[::-1] > 0.52), 0, 2, [axis("function.a", SIDE[::-1])])
    found = analysis.crossing(store, "function.a", sign / 2, "value")
    assert (found.lower, found.upper) == (SIDE[6], SIDE[7])


def test_no_crossing_and_two_crossings_are_warned_of(tmp_path):
    store = means(tmp_path / "s.h5", 1 - 4 * (SIDE - 0.5) ** 2, 0.01, 4, AXES[:1])
    with pytest.warns(UserWarning, match="not shown to cross 2 anywhere along a"):
        assert np.isnan(analysis.crossing(store, "a", 2, "value").to_dataarray()).all()
    with pytest.warns(UserWarning, match="more than once"):
        assert analysis.crossing(store, "a", 0.75, "value").crossing == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("aa", 0.5), "no axis 'aa'"),
        (("a", 50), "a hit rate above 0 and below 1"),
        (("kind", 0.5), "at least two numbers"),
        (("a", 0.5, "cots"), "named 'cots'.*cost"),
    ],
)
def test_a_crossing_that_makes_no_sense_is_refused(tmp_path, arguments, message):
    store = coins(tmp_path / "s.h5", SLOPE[:, :2], 8, [AXES[0], axis("solver.kind", ["p", "q"])])
    with pytest.raises(InputError, match=message):
        analysis.crossing(store, *arguments)


def test_the_surface_finds_a_cheaper_setting_than_the_counts_and_keeps_its_word(tmp_path):
    costs, wrong = [], 0
    for seed in range(20):
        store = coins(tmp_path / f"{seed}.h5", SLOPE, 24, AXES, seed=seed, effort=EFFORT, job=HALF)
        (smooth,), (plain,) = analysis.recommend(store).choices, analysis.recommend(store, smooth=False).choices
        assert plain.pick == plain.cheapest == smooth.cheapest
        at = [(one.pick["a"] == A) & (one.pick["b"] == B) for one in (smooth, plain)]
        costs.append([EFFORT[one].item() / EFFORT[SLOPE > 0.5].min() for one in at])
        wrong += smooth.lower > SLOPE[at[0]].item()
    assert wrong <= 1
    assert np.mean(costs, axis=0)[0] < 1.15 < 1.3 < np.mean(costs, axis=0)[1]
    assert "estimates from a smooth surface" in analysis.recommend(store).text


def test_a_lone_peak_is_left_to_the_counts(tmp_path):
    hits = np.where((SIDE[6] == A) & (SIDE[6] == B), 60, 6)
    found = analysis.recommend(exact(tmp_path / "s.h5", hits, 60, AXES, job=HALF))
    assert found.choices[0].pick == {"a": 0.5, "b": 0.5}


def test_a_level_that_no_setting_reaches_gets_no_pick(tmp_path):
    found = analysis.recommend(coins(tmp_path / "s.h5", SLOPE / 2, 24, AXES))
    assert found.choices[0].pick is None
    assert found.text.startswith("No setting's hit rate reaches 90 %.")


def test_default_figures_are_smoothed_only_where_runs_are_few_and_say_so(tmp_path):
    paths = (tmp_path / f"{number}.h5" for number in itertools.count())
    for store, is_smoothed in (
        (coins(next(paths), SLOPE, 24, AXES), True),
        (coins(next(paths), SLOPE, 200, AXES), False),
        (coins(next(paths), SLOPE > 0.5, 24, AXES), False),
        (means(next(paths), A, 1, 4), True),
        (means(next(paths), A, 0.01, 4), False),
    ):
        assert ("Smoothed over a and b" in analysis.figure(store).get_supxlabel()) == is_smoothed
