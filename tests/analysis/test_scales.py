import numpy as np
import pytest
from analysis.synthetic_stores import axis, study, write
from hypothesis import given
from hypothesis import strategies as st

from hpcopt import analysis
from hpcopt.analysis.figures.scales import colour_levels, stretch_of

RNG = np.random.default_rng(0)
CROWDED = {
    "a few outliers": np.r_[RNG.uniform(1e5, 2e5, 400), 3e6, 4e6],
    "just above an optimum": 144.66 + 10 ** RNG.uniform(-5, 2, 400),
    "just under a ceiling": -3 - 10 ** RNG.uniform(-5, 2, 400),
    "outliers on both sides": np.r_[RNG.normal(size=400), -1e4, 1e3],
}


@pytest.mark.parametrize("name", CROWDED)
def test_no_colour_takes_most_of_a_map(name):
    counts = np.histogram(CROWDED[name], colour_levels(CROWDED[name]))[0]
    assert counts.sum() == len(CROWDED[name])
    assert counts.max() < 0.25 * counts.sum()


def test_ordinary_values_and_rounding_errors_keep_an_even_scale():
    assert stretch_of(RNG.normal(size=400)) is None
    assert stretch_of(10 ** RNG.uniform(0, 6, 400)) is None
    assert stretch_of(np.r_[5 + 1e-14 * RNG.normal(size=400), np.arange(6, 20)]) is None


@given(st.lists(st.floats(-1e30, 1e30).filter(lambda value: not 0 < abs(value) < 1e-30), min_size=1, max_size=40))
def test_levels_rise_and_cover_the_values(values):
    levels, slack = colour_levels(np.array(values)), 1e-9 * np.abs(values).max()
    assert (np.diff(levels) > 0).all()
    assert levels[0] - slack <= min(values) <= max(values) <= levels[-1] + slack


@pytest.mark.filterwarnings("error")
def test_one_outlier_does_not_flatten_a_curve(tmp_path):
    values = np.r_[100 + np.linspace(0, 1, 19), 900]
    store = write(tmp_path / "s.h5", study([axis("function.x", range(20))], 1, "function"), {"value": values[:, None]})
    figure = analysis.figure(store)
    (axes,) = figure.axes
    figure.draw_without_rendering()
    heights = (axes.transData + axes.transAxes.inverted()).transform(axes.lines[0].get_xydata())[:, 1]
    assert heights[18] - heights[0] > 0.2
    assert axes.get_ylabel() == "value (uneven scale)"
