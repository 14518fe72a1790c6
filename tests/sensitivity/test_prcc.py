import warnings

import numpy as np
import pytest
from scipy import stats
from sensitivity.sampled_stores import ISHIGAMI, UNIT, ishigami, sampled_study, store_of

from hpcopt import analysis
from hpcopt.analysis.sensitivities.design import SampledDesign
from hpcopt.analysis.sensitivities.prcc import rank_correlations
from hpcopt.analysis.sensitivities.responses import Response

pytestmark = pytest.mark.filterwarnings("error")


def by_residuals(inputs, result):
    """The definition: correlate what two regressions on the other parameters' ranks leave over."""
    ranks, found = stats.rankdata(np.vstack([inputs, result]), axis=1), []
    for index in range(len(inputs)):
        others = np.vstack([np.ones(len(result)), np.delete(ranks[:-1], index, axis=0)]).T
        pair = ranks[[index, -1]].T
        found.append(np.corrcoef((pair - others @ np.linalg.lstsq(others, pair)[0]).T)[0, 1])
    return np.array(found)


@pytest.mark.parametrize("method", ["lhs", "sobol"])
@pytest.mark.parametrize("lost", [0, 30])
def test_it_matches_the_definition_with_ties_and_failures(tmp_path, method, lost):
    def function(a, b, n):
        return np.round(np.exp(3 * a) / (b + 0.3) + n)

    ranges = {"b": [0, 1], "a": [0, 1], "n": {"start": 1, "stop": 4, "integer": True}}
    store = store_of(
        tmp_path / "s.h5", function, ranges, 300, method=method, failed=lambda a, **_: np.arange(300)[:, None] < lost
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = analysis.sensitivity(store)
    assert ["30 runs failed" in str(warning.message) for warning in caught] == [True] * bool(lost)
    columns = {name: column[lost:, 0] for name, column in sampled_study(ranges, 300, method=method)[1].items()}
    np.testing.assert_allclose(found.prcc, by_residuals(list(columns.values()), function(**columns)), atol=1e-10)
    assert set(found) == {"prcc", "prcc_lower", "prcc_upper", "samples", "noise"}


@pytest.mark.parametrize(
    ("function", "most"),
    [
        (lambda rng, a, b, c: a - 0.5 * b + rng.normal(0, 0.3, a.shape), 0.98),
        (lambda rng, a, b, c: a + 10 * b + 0.3 * c, 1),
    ],
    ids=["noisy", "all but exact"],
)
def test_intervals_cover_the_correlation_of_a_large_sample(function, most):
    rng, covered = np.random.default_rng(0), []
    inputs = rng.random((3, 200_000))
    truth = by_residuals(inputs, function(rng, *inputs))
    for seed in range(250):
        study, columns = sampled_study(UNIT, 200, method="lhs", seed=seed)
        ones = np.ones(200, int)
        response = Response(function(rng, **columns)[:, 0], np.empty((0, 200)), ones, 0 * ones, 0 * ones, True)
        _, lower, upper = rank_correlations(SampledDesign(study), response, 0.05).values["prcc"]
        covered.append((lower <= truth) & (truth <= upper))
    assert 0.92 < np.mean(covered, axis=0).min() <= most


def test_a_result_that_follows_one_parameter_exactly(tmp_path):
    found = analysis.sensitivity(store_of(tmp_path / "s.h5", lambda a, b, c: -np.exp(b), UNIT, 400, method="lhs"))
    np.testing.assert_allclose(found.prcc, [0, -1, 0], atol=1e-9)
    np.testing.assert_allclose(found.prcc_upper, [0.098, -1, 0.098], atol=0.002)


@pytest.mark.parametrize(
    ("function", "ranges", "runs", "message"),
    [
        (ishigami, ISHIGAMI, 1, "both rises and falls with x1, x2, which"),
        (lambda a, b, c: 3 * a + 4 * (b - 0.5) ** 2, UNIT, 1, "both rises and falls with b, which"),
        (lambda a, b, c: (a - 0.5) * (b - 0.5), UNIT, 1, "explain only [01] %"),
        (
            lambda a, b, c: a + np.random.default_rng(0).normal(0, 0.2, (len(a), 2)),
            UNIT,
            2,
            r"noise makes up (1[7-9]|2[01]) %",
        ),
        (lambda a, b, c: 0 * a + 1, UNIT, 1, "the same at every point"),
    ],
)
def test_what_a_correlation_would_miss_is_named(tmp_path, function, ranges, runs, message):
    store = store_of(tmp_path / "s.h5", function, ranges, 1024, method="sobol", runs=runs)
    with pytest.warns(UserWarning, match=message):
        analysis.sensitivity(store)


def test_the_summary_gives_directions_and_rules_nothing_out(tmp_path):
    line = analysis.summary(store_of(tmp_path / "s.h5", lambda a, b, c: a - 2 * b, UNIT, 512, method="sobol"))[-1]
    assert line.startswith("  value: it rises with a (0.9")
    assert ", and falls with b (-0.9" in line
    assert line.endswith("It shows no steady trend with c.")
