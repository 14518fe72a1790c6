"""Pooled run-length curves and mean ranks, against sums and enumerations made here."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from analysis.benchmark_stores import BUDGET, GAPS, benchmark, ordered, random_runs
from analysis.synthetic_stores import axis, coins, study, write
from commands import JOBS, ROOT
from scipy import stats

import hpcopt
from hpcopt import InputError, analysis
from hpcopt.analysis.benchmarking import significance
from hpcopt.analysis.views import view_of
from hpcopt.store import Store

BUDGETS = np.array([1, 100, 600, 1200, 3000, BUDGET])


def triples(excess, time):
    """Whether each target is reached within each budget, shaped (setting, instance, run, target, budget)."""
    return (excess[..., None] <= GAPS)[..., None] & ((time[..., None] / [4, 3, 2, 1])[..., None] <= BUDGETS)


def test_pooled_curves_count_each_instance_against_its_own_targets(tmp_path):
    excess, time = random_runs((3, 5, 6))
    failed = np.random.default_rng(1).random(excess.shape) < 0.2
    store = benchmark(tmp_path / "a.h5", excess, time, held_out=[4], failed=failed)
    expected = triples(np.where(failed, np.inf, excess), time)
    curves = analysis.ecdf(store, BUDGETS, pooled=True)
    assert curves.dims == ("x", "budget")
    np.testing.assert_allclose(curves, expected[:, :4].mean(axis=(1, 2, 3)))
    misses = f"Of these 72 runs, {failed[:, :4].sum()} failed, and a failure is a miss."
    assert curves.note == f"{misses} This leaves out 1 held-out instance."
    np.testing.assert_allclose(analysis.ecdf(store, BUDGETS), expected[..., -1, :].mean(axis=2))
    by_default = analysis.ecdf(store, pooled=True)
    assert not by_default[:, 0].any()
    np.testing.assert_allclose(by_default[:, -1], curves[:, -1])


def test_an_unfinished_store_compares_settings_on_the_same_runs(tmp_path):
    excess, time = random_runs((3, 3, 4))
    done = np.ones(excess.shape, bool)
    done[2], done[0, 0, 1:], done[1, 2] = False, False, False
    store = benchmark(tmp_path / "a.h5", excess, time, done=done)
    curves, reached = analysis.ecdf(store, BUDGETS, pooled=True), triples(excess, time).mean(axis=3)
    np.testing.assert_allclose(curves[:2], (reached[:2, 0, 0] + reached[:2, 1].mean(axis=1)) / 2)
    assert curves[2].isnull().all()
    assert curves.note.startswith("Unfinished: this rests on 10 of 36 runs")
    found = analysis.ranks(store)
    assert found.instances.values.tolist() == [2, 2, 0]
    assert "Unfinished" in found.text
    assert "1 setting without runs" in found.text


def test_listed_targets_count_only_where_they_can_be_reached(tmp_path):
    store = benchmark(tmp_path / "a.h5", np.full((1, 2, 1), 0.05), 12, job={"runs": {"targets": [0]}})
    # The first instance ends at 100.05, and so reaches 6 of its 8 targets. The second reaches 3 of its 5.
    assert analysis.ecdf(store, [BUDGET], pooled=True).item() == pytest.approx((6 / 8 + 3 / 5) / 2)


def test_targets_that_were_not_stored_are_charged_whole_runs(tmp_path):
    curves = analysis.ecdf(ordered(tmp_path / "a.h5", 1, 2), [BUDGET - 1, BUDGET], tolerance=0.002, pooled=True)
    assert curves.values.tolist() == [[0, 1]]
    assert "charged all its evaluations" in curves.note


def test_gaps_for_which_the_store_had_no_room_are_left_out(tmp_path):
    store = benchmark(tmp_path / "a.h5", np.zeros((1, 2, 1)), 120, gaps=GAPS[2:])
    curves = analysis.ecdf(store, [59, 60, 120], pooled=True)
    assert curves.values.tolist() == [[0, 0.5, 1]]
    assert (curves.targets, curves.note) == ("The targets are each instance's reference plus 0.01, 0.001.", "")


def test_ranks_go_by_ert_and_then_by_the_cost_of_the_misses(tmp_path):
    excess = [[0, 0, 0], [0, 0, 0], [0, 9, 9], [0.5, 0.5, 9], [0.5 + 1e-9, 0.5 + 1e-9, 7], [2, 2, 2], [0.1, 0, 0]]
    failed = np.zeros((7, 1, 3), bool)
    failed[6, 0, 1:] = True
    time = np.array([1200, 120, 12, 12, 12, 12, 12])[:, None, None]
    store = benchmark(tmp_path / "a.h5", np.array(excess)[:, None], time, failed=failed)
    assert analysis.ranks(store)["rank"].values.ravel().tolist() == [2, 1, 3, 4.5, 4.5, 6, 7]


def test_each_problem_has_its_own_ranking_without_the_held_out_instances(tmp_path):
    excess, time = random_runs((6, 9, 20))
    axes = [axis("problem.size", [1, 2]), axis("solver.x", [0, 1, 2])]
    store = benchmark(tmp_path / "a.h5", excess, time, axes=axes, held_out=[0, 1])
    found, ert = analysis.ranks(store), analysis.ert(store).ert.values[..., 2:]
    np.testing.assert_allclose(found.mean_rank, stats.rankdata(ert, axis=1).mean(axis=2))
    assert found["rank"][..., :2].isnull().all()
    assert "Mean ranks at size=2 over 7 instances" in found.text


def test_a_setting_that_skips_an_instance_is_left_out(tmp_path):
    skips = np.zeros((3, 4), bool)
    skips[0, 1], skips[:, 3] = True, True
    found = analysis.ranks(ordered(tmp_path / "a.h5", 3, 4, skips=skips))
    np.testing.assert_array_equal(found.mean_rank, [np.nan, 1, 2])
    assert found.note == "This leaves out 1 setting with instances that runs.skip skips."


def test_a_function_without_evaluations_is_ranked_by_hit_rate(tmp_path):
    axes, job = [axis("function.instance", [0, 1]), axis("function.x", [0, 1, 2])], {"success": {"reference": 0}}
    described = study(axes, 2, "function", job=job, instances={"axes": ["instance"], "held_out": []})
    store = write(tmp_path / "a.h5", described, {"cost": np.tile([[0, 1], [0, 0], [1, 1]], (2, 1))})
    found = analysis.ranks(store)
    assert found.mean_rank.values.tolist() == [2, 1, 3]
    assert "ranked by hit rate" in found.text
    with Store(store) as source:
        (view,) = view_of(source).further
        assert list(dict(view.parts())) == ["Mean ranks", "Ranks over the instances"]


@pytest.mark.parametrize(
    ("size", "instances", "said"),
    [
        (2, 5, "too few to show any difference: with 2 settings, it takes at least 6"),
        (2, 6, "x=0 beats x=1."),
        (4, 7, "too few to say which: with 4 settings, it takes at least 8"),
        (4, 8, "x=0 beats each of the others"),
    ],
)
def test_the_verdict_knows_how_many_instances_it_takes(tmp_path, size, instances, said):
    found = analysis.ranks(ordered(tmp_path / "a.h5", size, instances))
    assert said in found.text
    assert found.worse.values.tolist() == [False] + ["beats" in said] * (size - 1)


def test_settings_that_all_tie_show_no_difference(tmp_path):
    found = analysis.ranks(benchmark(tmp_path / "a.h5", np.full((3, 9, 1), 5), 12))
    assert "No difference is shown (Friedman's test, p = 1.000)." in found.text
    assert found.note == "No run hit on 9 of 9 instances."


def tied_ranks(instances, size, seed):
    return stats.rankdata(np.random.default_rng(seed).integers(4, size=(instances, size)), axis=1)


@pytest.mark.parametrize(("instances", "size"), [(9, 2), (5, 3), (3, 4)])
def test_friedmans_p_value_is_that_of_all_permutations(instances, size):
    for seed in range(3):
        ranks = tied_ranks(instances, size, seed)
        tables = np.array(list(itertools.product(*map(itertools.permutations, ranks))))
        share = ((tables.sum(axis=1) ** 2).sum(axis=1) >= (ranks.sum(axis=0) ** 2).sum()).mean()
        assert significance.friedman(ranks)[1:] == (pytest.approx(share), significance.EXACT)


@pytest.mark.parametrize(("instances", "error"), [(30, 0.02), (3000, 1e-12)])
def test_friedmans_test_agrees_with_scipy_on_many_instances(instances, error):
    ranks = tied_ranks(instances, 8, 0)
    found, theirs = significance.friedman(ranks), stats.friedmanchisquare(*ranks.T)
    assert found.statistic == pytest.approx(theirs.statistic)
    assert found.p_value == pytest.approx(theirs.pvalue, abs=error)


def test_sign_tests_agree_with_scipy():
    ranks = stats.rankdata(np.random.default_rng(0).integers(4, size=(40, 3)) + np.array([0, 1, 2]), axis=1)
    found = significance.against_best(ranks, 0)
    alone = [stats.binomtest(found.behind[at], found.behind[at] + found.ahead[at]).pvalue for at in (1, 2)]
    np.testing.assert_allclose(found.p_value, [np.nan, 2 * alone[0], 3 * alone[1]])


@pytest.mark.parametrize(("instances", "size"), [(4, 3), (12, 4), (20, 8)])
def test_equal_settings_are_seldom_told_apart(instances, size):
    rng, trials = np.random.default_rng(0), 1500
    most = stats.binom.ppf(0.99, trials, 0.05)
    alike = stats.rankdata(rng.random((trials, instances, size)), axis=2)
    assert 0.02 * trials < sum(significance.friedman(ranks).p_value <= 0.05 for ranks in alike) <= most
    # One hopeless setting lets Friedman's test pass, so the sign tests alone must protect the others.
    mixed = stats.rankdata(rng.random((trials, instances, size)) + (np.arange(size) == 0), axis=2)
    tests = (significance.against_best(ranks, int(ranks.mean(axis=0).argmin())) for ranks in mixed)
    assert sum((test.p_value[1:] <= 0.05).any() for test in tests) <= most


def test_what_cannot_be_ranked_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"has no instances.*across"):
        analysis.ranks(coins(tmp_path / "plain.h5", [0.5, 0.5], 2))
    with pytest.raises(InputError, match="takes two settings"):
        analysis.ranks(ordered(tmp_path / "one.h5", 1, 3))
    empty = ordered(tmp_path / "empty.h5", 2, 3, done=False)
    for statistic in ("ranks", "ecdf"):
        with pytest.raises(InputError, match="Unfinished"):
            analysis.figure(empty, statistic=statistic)
    with pytest.raises(InputError, match="takes no variable, x or y"):
        analysis.figure(empty, statistic="ranks", x="x")


def test_figures_show_each_setting_once(tmp_path):
    store = ordered(tmp_path / "a.h5", 3, 4, axes=[axis("solver.name", ["de", "$a^$", "_b"])], held_out=[3])
    (axes,) = analysis.figure(store, statistic="ecdf").axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["name=de", r"name=\$a^\$", "name=_b"]
    assert [line.get_ydata()[-1] for line in axes.lines] == [100] * 3
    held_out = analysis.figure(store, statistic="ecdf", select={"instance": 3, "name": "de"})
    assert (len(held_out.axes[0].lines), held_out.axes[0].get_title()) == (1, "1 instance")
    assert "held out" in held_out.get_supxlabel()
    assert len(analysis.figure(store, statistic="ranks").axes[0].get_yticklabels()) == 3


@pytest.mark.parametrize(
    ("key", "size", "job", "is_ranked"),
    [
        ("solver.x", 12, {}, True),
        ("solver.x", 13, {}, False),
        ("solver.name", 13, {}, True),
        ("solver.x", 1, {}, False),
        ("problem.size", 2, {}, False),
        ("solver.name", 2, {"racing": {}}, False),
        ("solver.name", 2, {"search": {}}, False),
    ],
)
def test_only_a_benchmark_is_ranked_unasked(tmp_path, key, size, job, is_ranked):
    with Store(ordered(tmp_path / "a.h5", size, 2, axes=[axis(key, np.arange(size))], job=job)) as store:
        (view,) = view_of(store).further
        assert bool(view.summary()) == ("Ranks over the instances" in dict(view.parts())) == is_ranked


def test_the_summary_has_the_ranks_and_loads_no_heavy_library(tmp_path):
    code = (
        "import sys; from hpcopt import analysis; print(*analysis.summary(sys.argv[1]));"
        "assert not {'matplotlib', 'xarray', 'pandas', 'scipy.stats'} & sys.modules.keys()"
    )
    command = [sys.executable, "-c", code, ordered(tmp_path / "a.h5", 2, 6)]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Mean ranks over 6 instances: x=0 (1.00) and x=1 (2.00)." in said


def test_the_example_is_ranked_in_its_report_and_a_repeated_solver_counts_once(tmp_path, monkeypatch):
    assert (JOBS / "benchmark.toml").read_text() in (ROOT / "docs/benchmarking.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    job = hpcopt.example("benchmark")
    text = job.read_text().replace('"de", "cmaes", "lbfgs", "ga"]', '"de", "lbfgs"]\npopulation = [10, 30]')
    job.write_text(text.replace("[1, 2, 3, 4]", "[1]"))
    store = hpcopt.run(job, overrides={"runs.count": 2, "solver.max_evaluations": 2000}, quiet=True).store
    found = analysis.ranks(store)
    assert found.instances.values.tolist() == [[3, 3], [3, 0]]
    assert found["rank"].sel({"solver.name": "lbfgs", "population": 10, "shape": 0}).item() == 1
    assert all(name in found.text for name in ("lbfgs (", "de, population=30 (", "1 setting with the same runs"))
    assert "charged" not in analysis.ecdf(store, pooled=True).note
    page = analysis.report(store).read_text("utf-8")
    assert all(part in page for part in ("Targets reached over all", "Mean ranks over 3", "Ranks over the instances"))
