import numpy as np
import pytest
from analysis.synthetic_stores import BEST, axis, coin_runs, exact, flips, replicated, replicated_flips, study, write

from hpcopt import analysis
from hpcopt.analysis.statistics import racing, rounds
from hpcopt.analysis.statistics.success import Groups
from hpcopt.store import Store


def dealt_rounds(path):
    with Store(path) as store:
        return [(dealt.points.tolist(), dealt.runs) for dealt, _ in rounds.replay(store)]


def allotted(path):
    with Store(path) as store:
        runs = np.zeros(store.study.points, int)
    for points, count in dealt_rounds(path):
        runs[points] = count
    return runs


def test_rounds_grow_and_poor_points_go(tmp_path):
    path = exact(tmp_path / "s.h5", [0, 100, 100], 100, job={"racing": {"first_round": 20}})
    assert dealt_rounds(path) == [([0, 1, 2], 20), *(([1, 2], runs) for runs in (40, 60, 80, 100))]
    assert rounds.next_round(path) is None


@pytest.mark.parametrize("size", [1, 7], ids=["best known", "lowest stored"])
def test_the_race_is_the_same_however_the_runs_arrive(tmp_path, size):
    grid = study([axis("solver.x", range(12))], 100, job={"racing": {}}, fixed={"problem.size": size})
    values, rng = coin_runs(np.linspace(0, 0.95, 12), 100), np.random.default_rng(0)
    values["cost"][0, 99] = BEST - 5  # a run that the race never asks for, and that would change the reference
    expected = dealt_rounds(write(tmp_path / "full.h5", grid, values))
    path, seen = write(tmp_path / "raced.h5", grid, values, done=False), []
    while dealt := rounds.next_round(path):
        if not seen or seen[-1][1] != dealt.runs:
            seen.append((dealt.points.tolist(), dealt.runs))
        wanted = np.isin(np.arange(12), dealt.points)[:, None] & (np.arange(100) < dealt.runs)
        write(path, grid, values, done=wanted & (rng.random(wanted.shape) < 0.9), fold=False)
    assert seen == expected
    assert 0 < len(expected[-1][0]) < 6


def test_failed_runs_are_finished_misses(tmp_path):
    path = exact(tmp_path / "s.h5", [32, 32], 32, failed=[[True], [False]], job={"racing": {}})
    assert dealt_rounds(path) == [([0, 1], 16), ([1], 32)]


def test_points_race_only_within_their_problem(tmp_path):
    _, axes, job = replicated([0, 0], 2)
    assert dealt_rounds(exact(tmp_path / "s.h5", [32, 0, 0, 0], 32, axes, job=job))[-1] == ([0, 2, 3], 32)


def test_a_race_of_one_round(tmp_path):
    path = exact(tmp_path / "s.h5", [0, 5], 5, done=False, job={"racing": {}})
    assert dealt_rounds(path) == [([0, 1], 5)]
    assert rounds.next_round(path).runs == 5


@pytest.mark.parametrize(("rate", "risk"), [(0.1, 0.05), (0.5, 0.05), (0.9, 0.05), (0.5, 0.3)])
def test_the_true_best_is_dropped_no_more_often_than_the_risk(tmp_path, rate, risk):
    """All rates are equal, which is the worst case; every point is then a truly best one."""
    runs = allotted(replicated_flips(tmp_path / "s.h5", [rate] * 60, 150, 128, racing={"risk": risk}))
    assert risk / 20 < (runs < 128).mean() <= risk


def one_look(rates, copies, old_runs, new_runs):
    """Who survives a look at risk 0.01, shaped (copy, point)."""
    rates, axes, _ = replicated(rates, copies)
    old, new = np.random.default_rng(0).binomial([[old_runs], [new_runs]], rates)
    look = racing.Look(np.arange(len(rates)), old, old_runs, new, new_runs)
    return racing.survivors(Groups(study(axes)), look, 0.01).reshape(copies, -1)


@pytest.mark.parametrize(("old_runs", "new_runs"), [(0, 16), (16, 16), (192, 64), (3072, 1024)])
@pytest.mark.parametrize("points", [2, 11, 441])
def test_one_look_keeps_its_share_of_the_risk(points, old_runs, new_runs):
    for rate in (0.02, 0.3, 0.5, 0.8, 0.98, 1):
        assert 1 - one_look([rate] * points, 100_000 // points, old_runs, new_runs).mean() <= 0.011


@pytest.mark.parametrize("rates", [[0.9] + [0.5] * 440, [0.9] * 40 + [0.77] * 401], ids=["peak", "plateau"])
def test_one_look_drops_most_of_the_poor_points(rates):
    assert one_look(rates, 50, 96, 32)[:, 40:].mean() < 0.25


def test_statistics_stay_valid_on_a_raced_store(tmp_path):
    truth = np.linspace(0.3, 0.9, 25)
    rates, axes, job = replicated(truth, 200)
    grid, values = study(axes, 256, job=job | {"racing": {}}), flips(rates, 256)
    runs = allotted(write(tmp_path / "full.h5", grid, values))
    path = write(tmp_path / "raced.h5", grid, values, done=np.arange(256) < runs[:, None])
    assert rounds.next_round(path) is None
    assert runs.mean() < 256 / 2
    found, advice = analysis.hit_rate(path), analysis.recommend(path)
    assert ((found.lower <= truth) & (truth <= found.upper)).mean("copy").min() >= 0.95
    assert (advice.points.at_least > truth).any("x").mean() <= 0.05
    assert advice.points.contender.isel(x=-1).mean() >= 0.95
    assert analysis.summary(path)[-1].startswith(f"Racing: {(runs == 256).sum():,} of 5,000 points had all 256 runs")
