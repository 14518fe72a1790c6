"""The summary, figures, report and table."""

import csv
import dataclasses
import re

import numpy as np
import pytest
from analysis.synthetic_stores import axis, coins, write
from sensitivity.sampled_stores import ISHIGAMI, UNIT, ishigami, sampled_study, store_of

from hpcopt import InputError, analysis

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    def results(x1, x2, x3, x4):
        return {"value": ishigami(x1, x2, x3), "twin": x1 + x2, "outcome": x1 > 0}

    path = tmp_path_factory.mktemp("showing") / "synthetic.h5"
    return store_of(path, results, ISHIGAMI | {"x4": [0, 1]}, 4096, flags={"outcome": ["dies", "spreads"]})


def simulation(path, ranges=UNIT, **fixed):
    """I peaks at a + 2 b, and S falls from 5 at the rate c."""
    details = {"labels": {"state": ["S", "I"]}, "continuous": True, "declares": ["trajectories"]}
    study, at = sampled_study(ranges, 512, fixed={"problem.duration": 50.0} | fixed, **details)
    (points,), (a, b, c), time = study.axes, at.values(), np.linspace(0, 1, 11)
    points = dataclasses.replace(points, keys=tuple(f"problem.{name}" for name in ranges))
    states = np.stack([5 - c * time, (a + 2 * b) * 4 * time * (1 - time)], axis=1)
    return write(path, dataclasses.replace(study, axes=(points,)), {"trajectory": (("state", "time"), states)})


def test_the_summary_says_which_parameters_matter(store):
    lines = [re.sub(r" \([^)]*\)", "", line) for line in analysis.summary(store)]
    assert lines[-2] == (
        "  value: it depends most on x1, then on x2 and x3. It hardly depends on x4. The effect of x3 is mostly "
        "through interaction."
    )
    assert re.fullmatch(r"  twin: it depends on x\d and x\d\. The order of x\d and x\d is not certain\. .*", lines[-1])


def test_bars_show_the_indices_in_order(store):
    found, (axes,) = analysis.sensitivity(store), analysis.figure(store).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["x1", "x2", "x3", "x4"]
    bars = {container.get_label().split()[0]: container.datavalues for container in axes.containers}
    np.testing.assert_array_equal([bars["first"], bars["total"]], [found.first, found.total])
    ends = np.array(axes.collections[0].get_segments())[..., 0].T
    np.testing.assert_array_equal(ends, [found.total_lower, found.total_upper])


@pytest.mark.parametrize(
    "options", [{"statistic": "mean"}, {"x": "x2"}, {"select": {"point": 3}}, {"variable": "status"}]
)
def test_the_results_themselves_can_still_be_drawn(store, options):
    assert "Sensitivity" not in analysis.figure(store, **options).get_suptitle()


def test_rank_correlations_are_drawn_on_request_with_their_warnings(tmp_path):
    store = store_of(tmp_path / "s.h5", ishigami, ISHIGAMI, 256, method="lhs")
    assert "Sensitivity" not in analysis.figure(store).get_suptitle()
    drawn = analysis.figure(store, statistic="sensitivity")
    assert drawn.axes[0].get_xlabel() == "partial rank correlation"
    assert "rises and falls" in drawn.get_supxlabel()


def test_a_simulation_has_its_peaks_and_its_times(tmp_path):
    store = simulation(tmp_path / "s.h5")
    found = analysis.sensitivity(store)
    assert found.time.values.tolist() == list(range(0, 55, 5))
    np.testing.assert_allclose(found.total.sel(time=25), [[0, 0, 1], [0.2, 0.8, 0]], atol=0.01)
    first, second = analysis.summary(store)[-2:]
    assert first.endswith("at state=S: it is the same at every point.")
    assert second.startswith("  the max of trajectory over time at state=I: it depends most on b (0.80,")
    drawn = analysis.figure(store)
    assert [axes.get_title() for axes in drawn.axes] == ["state=S"] * 2 + ["state=I"] * 2
    (line,) = (line for line in drawn.axes[3].lines if line.get_label().strip() == "b")
    np.testing.assert_array_equal(line.get_data(), [found.time, found.total.sel(state="I", parameter="b")])


@pytest.mark.parametrize(
    "options", [{"ranges": {"a": [0, 1], "b": [0, 1], "duration": [1, 2]}}, {"problem.substeps": "auto"}]
)
def test_results_at_different_times_are_not_compared(tmp_path, options):
    store = simulation(tmp_path / "s.h5", **options)
    with pytest.raises(InputError, match="at different times"):
        analysis.sensitivity(store)
    peak = analysis.sensitivity(store, select={"state": "I", "time": "max"})
    np.testing.assert_allclose(peak.total, [[0.2, 0.8, 0]], atol=0.01)


@pytest.mark.long
def test_the_report_has_the_sensitivities_and_the_results(tmp_path):
    page = analysis.report(store_of(tmp_path / "s.h5", lambda a, b, c: a + 2 * b, UNIT, 128)).read_text("utf-8")
    assert re.findall("<h3>(.*?)</h3>", page)[:3] == ["Sensitivity of value", "Sensitivities", "value"]
    assert len(set(re.findall('base64,([^"]+)', page))) == 2
    assert "it depends most on b" in page


def test_the_table_has_a_row_for_each_parameter_of_each_result(tmp_path):
    def results(a, b, c):
        return {"value": np.array([a, b]), "other": np.array([c, c])}

    store = store_of(tmp_path / "s.h5", results, UNIT, 256, axes=[axis("function.parameter", ["left", "right"])])
    with analysis.export(store, tmp_path / "s.csv", per="parameter").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 12
    chief = [(row["variable"], row["parameter"], row["parameter_"]) for row in rows if float(row["total"]) > 0.9]
    assert chief == [("value", "left", "a"), ("value", "right", "b"), ("other", "left", "c"), ("other", "right", "c")]
    assert [float(row["first_upper"]) for row in rows[:6]] == analysis.sensitivity(
        store
    ).first_upper.values.ravel().tolist()


def test_a_long_sweep_is_summarised_in_part(tmp_path):
    store = store_of(tmp_path / "s.h5", lambda a, b, c: a, UNIT, 64, axes=[axis("function.size", range(10))])
    assert analysis.summary(store)[-1] == "  `hpcopt export --per parameter` gives these and 4 more."
    assert analysis.figure(store).axes[0].get_xlabel() == "size"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "outcome"}, "stands for words"),
        ({"variable": "twins"}, "Did you mean 'twin'"),
        ({"select": {"x1": 0}}, "rests on all the sampled points"),
        ({"confidence": 95}, "confidence is 95"),
    ],
)
def test_wrong_requests_are_refused(store, options, message):
    with pytest.raises(InputError, match=message):
        analysis.sensitivity(store, **options)


def test_a_grid_has_no_sensitivities(tmp_path):
    store = coins(tmp_path / "s.h5", [0.5, 0.9], 4)
    with pytest.raises(InputError, match="has no sampled points"):
        analysis.figure(store, statistic="sensitivity")
