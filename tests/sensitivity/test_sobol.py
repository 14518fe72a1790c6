import dataclasses
import warnings

import numpy as np
import pytest
from analysis.synthetic_stores import axis, write
from scipy import special, stats
from sensitivity.sampled_stores import FIRST, ISHIGAMI, TOTAL, UNIT, ishigami, sampled_study, store_of

from hpcopt import InputError, analysis
from hpcopt.analysis.sensitivities import responses
from hpcopt.store import saltelli

pytestmark = pytest.mark.filterwarnings("error")
WHOLE = {name: {"start": 0, "stop": 2, "integer": True} for name in "abc"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "synthetic.h5"


@pytest.fixture
def independent_base_points(monkeypatch):
    """What the intervals assume. A Sobol sequence does better, and so would hide intervals that are too narrow."""
    monkeypatch.setattr(
        saltelli, "base_points", lambda size, count, seed: np.random.default_rng(seed).random((count, 2, size))
    )


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return analysis.sensitivity(*arguments, **options)


def coverage(found, first, total):
    truth = {"first": np.array(first), "total": np.array(total)}
    return np.concatenate(
        [
            ((found[f"{name}_lower"] <= true) & (true <= found[f"{name}_upper"])).mean(found[name].dims[:-1])
            for name, true in truth.items()
        ]
    )


def replicates(path, function, ranges, count, copies, **options):
    """Each element of an array is an independent copy of the noise."""
    rng = np.random.default_rng(0)
    return quietly(
        store_of(
            path,
            lambda **at: {"value": (("copy",), np.stack([function(rng, **at) for _ in range(copies)], axis=-1))},
            ranges,
            count,
            **options,
        )
    )


@pytest.mark.parametrize("count", [256, 300])
def test_the_estimates_are_those_of_the_formulas_at_any_count(path, count):
    found = quietly(store_of(path, ishigami, ISHIGAMI, count))
    a, b = np.pi * (2 * stats.qmc.Sobol(6, rng=np.random.default_rng(1)).random(512)[:count].T.reshape(2, 3, -1) - 1)
    at_a, at_b = ishigami(*a), ishigami(*b)
    mixed = np.array([ishigami(*np.where(np.arange(3)[:, None] == index, b, a)) for index in range(3)])
    mean, variance = np.mean([at_a, at_b]), np.var([at_a, at_b])
    np.testing.assert_allclose(found.first, ((at_b - mean) * (mixed - at_a)).mean(axis=1) / variance, atol=1e-12)
    np.testing.assert_allclose(found.total, ((mixed - at_a) ** 2).mean(axis=1) / 2 / variance, atol=1e-12)


def over_seeds(path, seeds, **options):
    """Ishigami's function on many designs, as elements of an array. The estimator sees only the order of the rows."""

    def results(**_):
        designs = [saltelli.rows(saltelli.base_points(3, 256, seed)) for seed in range(seeds)]
        return {"value": (("seed",), ishigami(*np.pi * (2 * np.array(designs).T - 1))[:, None])}

    return quietly(store_of(path, results, ISHIGAMI, 256), **options)


@pytest.mark.parametrize(("confidence", "low", "high"), [(0.95, 0.92, 0.98), (0.6, 0.53, 0.67)])
def test_intervals_cover_as_often_as_they_claim(path, independent_base_points, confidence, low, high):
    covered = coverage(over_seeds(path, 500, confidence=confidence), FIRST, TOTAL)
    assert low < covered.min()
    assert covered.max() < high


def test_on_the_real_design_they_cover_at_least_as_often(path):
    assert coverage(over_seeds(path, 200), FIRST, TOTAL).min() >= 0.95


def test_noise_between_runs_is_removed_and_measured(path):
    def noisy(rng, **at):
        return ishigami(**at) + rng.normal(0, 3, (len(at["x1"]), 2))

    found = replicates(path, noisy, ISHIGAMI, 1024, 100, runs=2)
    # Left in, the noise would give x3 a total of 0.43.
    np.testing.assert_allclose(found.total.mean("copy"), TOTAL, atol=0.025)
    np.testing.assert_allclose(found.first.mean("copy"), FIRST, atol=0.025)
    assert found.noise.mean() == pytest.approx(9 / (9 + 13.845), abs=0.01)
    assert coverage(found, FIRST, TOTAL).min() >= 0.9


def test_noise_is_removed_where_points_have_unequal_runs(path):
    rng = np.random.default_rng(0)
    store = store_of(
        path,
        lambda a, b, c: a + 2 * b + rng.normal(0, 1, (len(a), 11)),
        UNIT,
        2048,
        runs=11,
        failed=lambda a, **_: rng.random((len(a), 11)) < 0.4,
    )
    with pytest.warns(UserWarning, match=r"runs failed.*If the gaps depend"):
        np.testing.assert_allclose(analysis.sensitivity(store).total, [0.2, 0.8, 0], atol=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    ("function", "ranges", "paired"),
    [
        (lambda rng, a, b, c: a * rng.normal(1, 0.5, 12) + 2 * b + c * rng.normal(0, 0.5, 12), UNIT, True),
        (lambda rng, a, b, c: a + 2 * b + rng.normal(0, 2, (len(a), 12)), WHOLE, False),
    ],
    ids=["paired runs", "27 points"],
)
def test_noise_that_base_points_share_widens_the_intervals(path, function, ranges, paired):
    found = replicates(path, function, ranges, 512, 80, runs=12, paired=paired)
    assert coverage(found, [0.2, 0.8, 0], [0.2, 0.8, 0]).min() >= 0.9
    assert (found.total_upper - found.total_lower).median("copy").max() < 0.35
    np.testing.assert_allclose(found.total.mean("copy"), [0.2, 0.8, 0], atol=0.02)


def test_noise_with_one_run_is_named_and_makes_no_parameter_matter(path):
    store = store_of(path, lambda a, b, c: a + np.random.default_rng(0).normal(0, 12**-0.5, a.shape), UNIT, 2048)
    with pytest.warns(UserWarning, match=r"seems to be random. The noise adds about 0\.[45]\d"):
        analysis.sensitivity(store)
    assert "It is not clear whether it depends on b or c." in "".join(analysis.summary(store))


def test_noise_that_cannot_be_told_from_interaction_is_named(path):
    store = store_of(path, lambda a, b, c: a + np.random.default_rng(0).normal(0, 1, a.shape), WHOLE, 1024)
    with pytest.warns(UserWarning, match="if it is random, noise may make up"):
        analysis.sensitivity(store)


def test_a_threshold_is_not_taken_for_noise(path):
    found = analysis.sensitivity(store_of(path, lambda a, b, c: 1.0 * (a + b + c > 1.7), UNIT, 2048))
    assert np.isnan(found.noise)
    assert found.total.min() > 0.4


def test_one_paired_run_is_named(path):
    with pytest.warns(UserWarning, match="for that stream alone"):
        analysis.sensitivity(store_of(path, ishigami, ISHIGAMI, 1024, paired=True))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda a, b, c: 0 * a, {}, "the same at every point"),
        (lambda a, b, c: (a + 0.3) + (b - a) - b, {}, "the same at every point"),
        (lambda a, b, c: np.random.default_rng(0).normal(size=(len(a), 3)), {"runs": 3}, "too little beside the noise"),
        (lambda a, b, c: a, {"done": lambda a, **_: np.arange(len(a))[:, None] < 79}, "at least 16 base points"),
    ],
)
def test_where_there_is_nothing_to_share_out_there_are_no_indices(path, function, options, message):
    store = store_of(path, function, UNIT, 128, **options)
    with pytest.warns(UserWarning, match="no indices|not made") as caught:
        found = analysis.sensitivity(store)
    assert message in str(caught[0].message)
    assert found[["first", "total", "total_upper"]].to_dataarray().isnull().all()
    assert message in "".join(analysis.summary(store))


def test_heavy_tails_and_wide_intervals_are_named(path):
    store = store_of(path, lambda a, b, c: np.exp(1.5 * special.ndtri([a, b, c]).sum(axis=0)), UNIT, 512)
    with pytest.warns(UserWarning, match="Raise points.count"):
        note = analysis.sensitivity(store).note
    assert "a few extreme results" in note
    assert "cannot be ranked" in note


def test_failures_in_a_corner_are_traced_to_their_parameter(path):
    store = store_of(path, lambda a, b, c: a + 2 * b, UNIT, 4096, failed=lambda b, **_: b > 0.5)
    with pytest.warns(
        UserWarning, match=r"10,240 runs failed, which leaves 1,024 of 4,096 base points.*at high values of b, so"
    ):
        found = analysis.sensitivity(store)
    np.testing.assert_allclose(found.total, [0.5, 0.5, 0], atol=0.02)  # those of the half that is left


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "gave no value"), (np.inf, "gave an infinite value")])
def test_values_that_are_not_finite_are_left_out_like_failures(tmp_path, value, cause):
    store = store_of(tmp_path / "a.h5", lambda a, b, c: np.where(c < 0.1, value, a + 2 * b), UNIT, 1024)
    with pytest.warns(UserWarning, match=f"{cause}.*at low values of c"):
        found = analysis.sensitivity(store)
    failing = store_of(tmp_path / "b.h5", lambda a, b, c: a + 2 * b, UNIT, 1024, failed=lambda c, **_: c < 0.1)
    assert found.equals(quietly(failing))
    assert coverage(found, [0.2, 0.8, 0], [0.2, 0.8, 0]).all()


def test_an_unfinished_store_gives_the_indices_of_its_whole_base_points(tmp_path):
    store = store_of(
        tmp_path / "a.h5", ishigami, ISHIGAMI, 2048, done=lambda x1, **_: np.arange(len(x1))[:, None] < 5123
    )
    with pytest.warns(UserWarning, match="5,117 runs were not made, which leaves 1,024 of 2,048"):
        found = analysis.sensitivity(store)
    assert found.equals(analysis.sensitivity(store_of(tmp_path / "b.h5", ishigami, ISHIGAMI, 1024)))


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_and_offsets_change_nothing(path, unit):
    found = analysis.sensitivity(store_of(path, lambda a, b, c: unit * (1e6 + a + 2 * b), UNIT, 1024))
    np.testing.assert_allclose([found.first, found.total], [[0.2, 0.8, 0]] * 2, atol=0.01)


@pytest.mark.parametrize(
    ("ranges", "function", "total"),
    [
        ({"a": [0, 1]}, lambda a: a**2, [1]),
        ({"b": [0, 1], "a": [0, 2]}, lambda a, b: a + b, [0.2, 0.8]),
        ({"z": [0, 1], "n": {"start": 0, "stop": 1, "integer": True}}, lambda z, n: z + n, [0.25, 0.75]),
        ({"z": [0, 1], "n": {"start": 2.5, "stop": 3.5, "integer": True}}, lambda z, n: z + n, [1, 0]),
        ({name: WHOLE[name] for name in "cab"}, lambda a, b, c: a + 2 * b, [0, 0.2, 0.8]),
        (
            {
                "z": {"start": 1, "stop": 1000, "scale": "log"},
                "n": {"start": 1, "stop": 3, "scale": "log", "integer": True},
            },
            lambda z, n: np.log10(z) + (n > 1),  # the variances are 3 / 4 and 1 / 4
            [0.75, 0.25],
        ),
    ],
)
def test_few_parameters_and_whole_numbers(path, ranges, function, total):
    found = analysis.sensitivity(store_of(path, function, ranges, 1024))
    assert found.parameter.values.tolist() == list(ranges)
    assert found.samples == 1024
    np.testing.assert_allclose([found.first, found.total], [total] * 2, atol=0.01)


@pytest.mark.parametrize("ranges", [UNIT, UNIT | {"c": WHOLE["c"]}])
def test_points_that_are_not_the_design_are_refused(path, ranges):
    study, _ = sampled_study(ranges, 64)
    (points,) = study.axes
    shuffled = dataclasses.replace(points, columns=tuple(column[::-1] for column in points.columns))
    store = write(path, dataclasses.replace(study, axes=(shuffled,)), {"value": np.arange(len(points))})
    with pytest.raises(InputError, match="not the Saltelli design"):
        analysis.sensitivity(store)
    assert "not the Saltelli design" in analysis.summary(store)[-1]


def test_along_other_axes_and_an_array(path, monkeypatch):
    time, weights = np.arange(5.0), np.array([1.0, 3.0])

    def results(a, b, c):
        return {"value": (("time",), time * (a[..., None] * weights[:, None, None, None] + b[..., None] * time))}

    store = store_of(path, results, UNIT, 1024, axes=[axis("function.weight", weights)])
    found = analysis.sensitivity(store)
    assert found.total.dims == ("weight", "time", "parameter")
    assert found.total.sel(time=0).isnull().all()
    expected = weights[:, None] ** 2 / (weights[:, None] ** 2 + time[1:] ** 2)
    np.testing.assert_allclose(found.total.sel(parameter="a")[:, 1:], expected, atol=0.01)
    assert analysis.sensitivity(store, select={"weight": 3, "time": "2,4"}).equals(found.sel(weight=[3], time=[2, 4]))
    monkeypatch.setattr(responses, "MOST_HELD", 12_000)
    assert analysis.sensitivity(store).equals(found)


@pytest.mark.parametrize(
    ("reduction", "total"), [("max", [1, 0, 0]), ("min", [0, 1, 0]), ("last", [0, 0, 1]), ("mean", [1 / 3] * 3)]
)
def test_an_array_is_reduced_without_its_padding(path, reduction, total):
    store = store_of(
        path, lambda a, b, c: {"value": (("time",), np.stack([a + 2, b - 2, c, np.nan * a], axis=-1))}, UNIT, 1024
    )
    np.testing.assert_allclose(analysis.sensitivity(store, select={"time": reduction}).total, total, atol=0.01)
