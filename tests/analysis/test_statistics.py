import tracemalloc

import numpy as np
import pytest
import xarray as xr
from analysis.synthetic_stores import BEST, axis, coins, exact, replicated, sampled, study, write
from scipy import stats

from hpcopt import analysis
from hpcopt.analysis.statistics import binomial
from hpcopt.errors import InputError
from hpcopt.store import Store

NAN = np.nan


@pytest.fixture
def small(tmp_path):
    """Point 0: two hits, a miss and a failure. Point 1: one miss so far. Point 2: nothing yet."""
    cost = np.full((3, 4), BEST + 2.0)
    cost[0, :2] = BEST, BEST + 0.001
    evaluations = np.tile([100.0, 200, 600, 0], (3, 1))
    reached = np.where(cost[..., None] <= BEST + 0.001, evaluations[..., None] / [20, 10, 5, 2], NAN)
    values = {"cost": cost, "evaluations": evaluations, "evaluations_to_target": (("target",), reached)}
    done, failed = np.arange(4) < [[3], [1], [0]], np.arange(12).reshape(3, 4) == 3
    grid = study([axis("solver.x", [0.3, 0.1, 0.2])], 4)
    return write(tmp_path / "s.h5", grid, values, done=done, failed=failed, fold=False)


def test_hit_rate_counts_failures_as_misses_and_leaves_missing_points_missing(small):
    found = analysis.hit_rate(small)
    np.testing.assert_equal(found.hit_rate.values, [0.5, 0, NAN])
    assert found.sel(x=0.3).failed == 1
    assert found.runs.values.tolist() == [4, 1, 0]
    expected = stats.binomtest(2, 4).proportion_ci(method="wilson")
    np.testing.assert_allclose([found.lower[0], found.upper[0]], expected)
    assert np.isnan([found.lower[2], found.upper[2]]).all()


def test_ert_counts_to_the_hit_and_charges_a_failure_the_mean(small):
    found = analysis.ert(small)
    np.testing.assert_equal(found.ert.values, [(50 + 100 + 600 + 300) / 2, np.inf, NAN])
    assert not found.whole_runs.any()
    assert 100 < found.lower[1] < found.upper[1] == np.inf
    assert analysis.ert(small, tolerance=0.1).ert[0] == (10 + 20 + 600 + 300) / 2


def test_ert_falls_back_on_whole_runs_and_says_so(small):
    found = analysis.ert(small, tolerance=0.5)
    assert found.ert[0] == (100 + 200 + 600 + 300) / 2
    assert found.whole_runs.all()
    assert "not a stored target" in found.note


def test_ecdf_rises_to_the_hit_rate(small):
    np.testing.assert_equal(analysis.ecdf(small, [100, 49, 50]).values, [[0, 0.25, 0.5], [0] * 3, [NAN] * 3])
    np.testing.assert_equal(analysis.ecdf(small).isel(budget=[0, -1]).values, [[0, 0.5], [0, 0], [NAN, NAN]])


def test_quantiles_match_numpy_for_arrays_with_gaps(tmp_path):
    rng = np.random.default_rng(1)
    data, done = rng.normal(size=(5, 9, 2)), rng.random((5, 9)) < 0.7
    grid = study([axis("function.a", range(5))], 9, "function")
    path = write(tmp_path / "s.h5", grid, {"v": (("side",), data)}, done=done)
    found = analysis.quantiles(path, [0, 0.3, 1], variable="v").transpose("quantile", "a", "side")
    np.testing.assert_allclose(found, np.nanquantile(np.where(done[..., None], data, NAN), [0, 0.3, 1], axis=1))


def test_the_reference_is_chosen_point_by_point(tmp_path):
    axes = [sampled("problem", size=[2, 1, 2]), axis("solver.x", [1, 2])]
    path = write(tmp_path / "s.h5", study(axes), {"cost": [30.0, 31, 10.5, 12, 25, 25.0005]})
    found = analysis.hit_rate(path)
    assert found.reference.values.tolist() == [[25, 25], [BEST, BEST], [25, 25]]
    assert found.hits.values.tolist() == [[0, 0], [0, 0], [1, 1]]
    assert found.reference_source.values[:2, 0].tolist() == ["the lowest stored cost", "the best known cost"]
    given = analysis.hit_rate(path, reference=30, tolerance=0)
    assert given.hits.values.tolist() == [[1, 0], [1, 1], [1, 1]]
    assert given.success == "A hit is a cost within 0 of the given reference, 30."


def test_the_best_known_cost_is_not_used_for_other_fixed_parameters(tmp_path):
    path = write(tmp_path / "s.h5", study([], 2, fixed={"problem.size": 3}), {"cost": [20.0, 21]})
    assert analysis.hit_rate(path).success == "A hit is a cost within 0.001 of the lowest stored cost, 20."


def test_the_jobs_success_table_is_used(tmp_path):
    job = {"success": {"reference": 11, "tolerance": 0.5}}
    assert analysis.hit_rate(exact(tmp_path / "s.h5", [1], 4, job=job)).hit_rate.item() == 1


def test_an_axis_keeps_its_name_if_a_statistic_has_it_too(tmp_path):
    found = analysis.hit_rate(exact(tmp_path / "s.h5", [1, 2], 4, [axis("solver.lower", [7, 8])]))
    assert found.lower.values.tolist() == [7, 8]
    assert (found.lower_ < found.hit_rate).all()


@pytest.mark.parametrize("runs", [20, 500])
def test_wilson_intervals_cover_the_true_rate(tmp_path, runs):
    rates = np.random.default_rng(2).uniform(0.02, 0.98, 2000)
    found = analysis.hit_rate(coins(tmp_path / "s.h5", rates, runs, fold=False))
    assert ((found.lower <= rates) & (rates <= found.upper)).mean() == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(("rate", "runs"), [(0.2, 100), (0.6, 100), (0.9, 500), (0.97, 30)])
def test_bootstrap_intervals_cover_the_true_ert(tmp_path, rate, runs):
    found = analysis.ert(coins(tmp_path / "s.h5", [rate] * 1000, runs, seed=3, fold=False))
    mean = 1001  # of an even number that is rounded up from a mean of 1000
    truth = (rate * mean / 2 + (1 - rate) * mean) / rate
    assert 0.93 <= ((found.lower <= truth) & (truth <= found.upper)).mean() <= (0.97 if runs >= 100 else 1)


def test_many_runs_are_resampled_in_batches(tmp_path):
    found = analysis.ert(coins(tmp_path / "s.h5", [0.5] * 40, 10_000, fold=False))
    assert float((found.upper - found.lower).mean()) == pytest.approx(2 * 1.96 * float(found.ert.std()), rel=0.3)


def test_the_journal_and_the_folded_store_give_the_same(tmp_path):
    paths = [coins(tmp_path / f"{fold}.h5", [0.2, 0.9], 40, fold=fold) for fold in (True, False)]
    with Store(paths[0]) as store:
        for function in (analysis.hit_rate, analysis.ert, analysis.ecdf, analysis.quantiles):
            xr.testing.assert_identical(function(store), function(paths[1]))


def test_memory_does_not_grow_with_the_runs(tmp_path):
    path = exact(tmp_path / "s.h5", np.arange(1000), 3000)
    functions = (analysis.summary, analysis.hit_rate, analysis.quantiles, analysis.ecdf)
    binomial.lower_bound(np.ones(1, int), np.ones(1, int), 0.1)  # imports are not what is measured
    tracemalloc.start()
    found = [function(path) for function in functions]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found[1].hits.values.tolist() == list(range(1000))
    assert peak < 1000 * 3000 * 8 / 2


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        ("hit_rate", {"tolerance": -1}, "tolerance is -1"),
        ("hit_rate", {"reference": NAN}, "reference is nan"),
        ("ert", {"confidence": 95}, "confidence is 95"),
        ("recommend", {"level": 90}, "level is 90"),
        ("quantiles", {"q": [50]}, "numbers from 0 to 1"),
        ("quantiles", {"variable": "cots"}, "Did you mean 'cost'"),
        ("ecdf", {"budgets": "many"}, "budgets is 'many'"),
    ],
)
def test_bad_arguments_are_named(small, function, options, message):
    with pytest.raises(InputError, match=message):
        getattr(analysis, function)(small, **options)


def test_hits_need_a_cost(tmp_path):
    with pytest.raises(InputError, match="one number named 'cost'"):
        analysis.hit_rate(write(tmp_path / "s.h5", study([], 1, "function"), {"value": [1.0]}))


def test_compare_matches_scipy_and_names_the_winner(tmp_path):
    slow, quick = (
        exact(tmp_path / "slow.h5", [30], 50, [], effort=900),
        exact(tmp_path / "quick.h5", [45], 50, [], effort=9),
    )
    found = analysis.compare(slow, quick)
    assert found.p_value.sel(test="hit_rate") == stats.fisher_exact([[30, 20], [45, 5]]).pvalue
    wins = 30 * 5 + 20 * 5 / 2
    np.testing.assert_allclose(found.effect.sel(test=["hit_rate", "run_length"]), [-0.3, wins / 2500])
    assert found.ert.values.tolist() == [1500, 10]
    assert found.text.startswith("quick hits more often: 90 % against 60 %")
    assert "quick hits in fewer evaluations: it wins 92 %" in found.text


def test_compare_seldom_tells_equal_solvers_apart(tmp_path):
    rates, axes, job = replicated([0.6, 0.6], 150)
    with Store(coins(tmp_path / "s.h5", rates, 40, axes, job=job)) as store:
        sides = [{"select_first": {"copy": n, "x": 0}, "select_second": {"copy": n, "x": 1}} for n in range(150)]
        p_values = np.array([analysis.compare(store, store, **pair).p_value for pair in sides])
    assert ((p_values < 0.05).mean(axis=0) < 0.09).all()
    assert 0.4 < p_values[:, 1].mean() < 0.6


def test_compare_shares_the_lowest_cost_and_refuses_different_problems(tmp_path):
    def store(name, size, cost):
        grid = study([], 2, fixed={"problem.size": size})
        return write(tmp_path / name, grid, {"cost": [cost] * 2, "evaluations": [5, 5]})

    first = store("a.h5", 2, 21.0)
    assert analysis.compare(first, store("b.h5", 2, 20.0)).hits.values.tolist() == [0, 2]
    with pytest.raises(InputError, match=r"different problems: problem\.size is 2 and 3"):
        analysis.compare(first, store("c.h5", 3, 20.0))
    with pytest.raises(InputError, match="select a value of x"):
        analysis.compare(first, exact(tmp_path / "d.h5", [1, 2], 3))
