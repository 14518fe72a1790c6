"""Parameters that the data cannot tell apart, and points without a slope that are no minima. The data are synthetic."""

import numpy as np
import pytest
from fitting.quick_fits import quick_fit
from fitting.shapes import MODEL, TIMES, synthetic, table, warnings_of

import hpcopt
from benchmarks.models.fits import FITS
from hpcopt.solvers.run import BUDGET, CONVERGED

LINE = synthetic(1 + 3 * TIMES)
(SLOPE, _), (SQUARES,), *_ = np.polyfit(TIMES, LINE.y, 1, full=True)
LEAST_COST = len(LINE) * (np.log(2 * np.pi * SQUARES / len(LINE)) + 1) / 2
LOG = hpcopt.Range(1e-3, 1e3, scale="log")


def fit_slope(shape, free, **more):
    return quick_fit(MODEL, LINE, free | ({} if shape == "ratios" else {"base": (-5, 5)}), {"y": shape}, **more)


@pytest.mark.parametrize(
    ("shape", "free", "more", "words"),
    [
        ("ratio", {"a": LOG, "c": LOG}, {}, "a/c is"),
        ("ratio", {"a": (0, 1e9), "c": (4.999, 5.001)}, {}, "a/c is"),
        ("ratio", {"a": (0, 100), "c": (4, 6)}, {"guess": {"a": 4 * SLOPE, "c": 4, "base": 1}}, "a/c is"),
        ("product", {"a": (0, 10), "b": (0, 10)}, {}, "a*b is"),
        ("sum", {"a": (-1e6, 1e6), "c": (1, 2)}, {}, "a - 2.5*c is"),
        ("ratios", {"a": (0, 10), "b": (0, 50), "c": (1, 2)}, {}, "a/c^2 and b/c^2 are"),
        ("circle", {"a": (0, 10), "c": (0.5, 1)}, {}, "a combination is"),
    ],
)
def test_what_is_determined_is_named(shape, free, more, words):
    found = fit_slope(shape, free, intervals="none", **more)
    assert f"only {words} determined by the data" in str(found)
    assert np.isinf(table(found)[3]).tolist() == [name in free for name in found.values]


def test_a_ratio_beside_a_sum_is_not_named_as_a_sum():
    outputs = {"y": lambda state, p, t: p.a + p.b + p.c / p.d * t}
    model = hpcopt.DiscreteModel(
        lambda state, p: state, states={"x": 0}, parameters=dict.fromkeys("abcd", 1), outputs=outputs
    )
    steps = np.arange(len(LINE))
    data, free = LINE.assign(t=steps), {"a": (-5, 5), "b": (0, 2), "c": (0, 50), "d": (1, 5)}
    assert "only a combination is determined" in str(quick_fit(model, data, free, {"y": "y"}, intervals="none"))


def test_an_interval_that_another_bound_makes_is_named():
    found = fit_slope("ratio", {"a": (0, 1e9), "c": (4, 6)})
    np.testing.assert_allclose(table(found)[1:3, 0], [4 * SLOPE, 6 * SLOPE], rtol=0.003)
    (warning,) = (one for one in warnings_of(found) if "cut short" in one)
    assert "the interval of a is cut short where c reaches its lower bound, 4, and its upper bound, 6" in warning


def test_a_bound_is_named_only_for_the_end_that_it_cuts_short():
    free = quick_fit(MODEL, LINE, {"a": (-5, 5), "b": (0, 9)}, {"y": "line"})
    level, _, _, error = table(free)[:, 0]
    cut = quick_fit(MODEL, LINE, {"a": (level - error / 2, 5), "b": (0, 9)}, {"y": "line"})
    assert warnings_of(free) == []
    assert "the interval of b (upper end) is cut short where a reaches its lower bound" in str(cut)
    assert table(cut)[1, 1] == pytest.approx(table(free)[1, 1], abs=1e-5)
    assert table(cut)[2, 1] < table(free)[2, 1] - 1e-3


@pytest.mark.parametrize(
    ("shape", "free", "guess"),
    [
        ("clipped", {"a": (0, 4)}, {"a": 0}),
        ("clipped", {"a": (0, 4)}, {"a": 4}),
        ("clipped", {"a": (-3, 9)}, {"a": 4}),
        ("clipped", {"a": (-3, 9)}, {"a": -1}),
        ("clipped", {"a": (-1e6, 1e6)}, None),
        ("circle", {"a": (0, 10)}, {"a": 0}),
        ("product", {"a": (0, 10), "b": (0, 10)}, {"a": 0, "b": 0}),
    ],
)
def test_every_start_leaves_a_kink_a_plateau_or_a_saddle(shape, free, guess):
    results = hpcopt.load(fit_slope(shape, free, guess=guess, intervals="none").store)
    np.testing.assert_allclose(results.cost, LEAST_COST, atol=1e-5)
    assert (results.solver_status == CONVERGED).all()


def test_a_start_that_cannot_afford_to_look_past_a_plateau_has_not_converged():
    free, keys = {"a": (-3, 9)}, {"guess": {"a": -1}, "starts": 1, "intervals": "none", "budget": 30}
    results = hpcopt.load((found := fit_slope("clipped", free, **keys)).store)
    assert (results.solver_status.item(), results.evaluations.item() <= 30) == (BUDGET, True)
    assert results.cost.item() > found.cost == pytest.approx(LEAST_COST)


def test_an_estimate_at_a_corner_has_an_interval_but_no_standard_error():
    found = fit_slope("corner", {"a": (0, 3)})
    estimate, lower, upper, error = table(found)[:, 0]
    assert lower < estimate == pytest.approx(1, abs=1e-5)
    assert upper - 1 == pytest.approx(1 - lower, rel=0.01)
    assert np.isnan(error)
    assert "there is no standard error for a," in str(found)
    assert found.estimates.agreeing == 8


@pytest.mark.long
def test_a_ridge_too_narrow_to_follow_is_no_tie_and_has_no_standard_errors(data_folder):
    """Crauste's best fit lies where a slightly larger growth rate makes the model blow up."""
    model, keys = FITS["Crauste"]
    keys = keys | {"data": data_folder / keys["data"]}
    found = quick_fit(model, starts=256, intervals="none", **keys)
    assert found.cost < 191
    assert "determined by the data" not in str(found)
    assert "standard error" in " ".join(warnings_of(found))
    assert not np.isfinite(table(found)[3]).any()
