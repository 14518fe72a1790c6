import xml.etree.ElementTree as ElementTree

import matplotlib
import numpy as np
import pytest
from analysis.synthetic_stores import BEST, axis, coins, controlled, exact, sampled, study, write
from matplotlib.contour import ContourSet

from hpcopt import analysis
from hpcopt.analysis.figures.replay import best_run, replay_figure
from hpcopt.analysis.figures.style import save
from hpcopt.errors import InputError
from hpcopt.store import Store

pytestmark = pytest.mark.filterwarnings("error")

HITS = np.array([[10, 50, 90], [200, 30, 70]])
AXES = [axis("solver.a", [0.2, 0.1]), axis("solver.b", [100, 1, 10])]


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    return exact(tmp_path_factory.mktemp("figures") / "grid.h5", HITS, 200, AXES)


def panels(figure):
    return [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]


def legend(figure):
    return [text.get_text() for part in figure.subfigs for box in part.legends for text in box.get_texts()]


def marked(axes, marker):
    return [line.get_xydata().tolist() for line in axes.lines if line.get_marker() == marker]


def test_two_axes_give_a_contour_map_with_the_best_marked(grid):
    (axes,) = panels(analysis.figure(grid))
    assert any(isinstance(artist, ContourSet) for artist in axes.collections)
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_xscale(), axes.get_yscale()) == ("a", "b", "linear", "log")
    assert marked(axes, "*") == marked(axes, "D") == [[[0.1, 100]]]
    assert marked(panels(analysis.figure(grid, x="b", y="a"))[0], "*") == [[[100, 0.1]]]


@pytest.mark.parametrize("select", [{"a": "0.20"}, {"solver.a": 0.3 - 0.1}, {"a": [0.2]}])
def test_one_axis_gives_a_sorted_curve_with_its_wilson_band(grid, select):
    (axes,) = panels(analysis.figure(grid, select=select))
    assert axes.lines[0].get_xydata().tolist() == [[1, 25], [10, 45], [100, 5]]
    band, rates = axes.collections[0].get_paths()[0].vertices, analysis.hit_rate(grid).sel(a=0.2, b=10)
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 10, 1]), [100 * rates.lower, 100 * rates.upper])


@pytest.mark.parametrize("cost", [BEST, BEST - 8])
def test_runs_that_all_reach_the_reference_are_not_hidden_by_the_axis(tmp_path, cost):
    path = write(tmp_path / "s.h5", study([], 5), {"cost": [[cost] * 5]})
    axes = analysis.figure(path).axes[0]
    curve = axes.transData.transform(axes.lines[0].get_xydata())
    assert axes.get_xlabel() == "cost above the reference"
    assert curve[:, 0].min() > axes.bbox.x0 + 5


def test_missing_cells_are_not_painted_over(tmp_path):
    figure = analysis.figure(exact(tmp_path / "s.h5", HITS, 200, AXES, done=np.arange(6)[:, None] != 1))
    assert panels(figure)[0].collections[0].get_array().tolist() == [[15, None], [35, 45], [100, 5]]
    assert "missing" in legend(figure)


def test_more_axes_give_panels_and_thinning_keeps_the_best(tmp_path):
    hits = np.zeros((6, 6, 6, 6))
    hits[1, 2, 3, 3] = 10
    figure = analysis.figure(exact(tmp_path / "s.h5", hits, 10, [axis(f"solver.{n}", range(6)) for n in "abcd"]))
    assert len(panels(figure)) <= 24
    assert [(axes.get_title(), marked(axes, "*")) for axes in panels(figure) if axes.lines] == [
        ("c=3, d=3", [[[1, 2]]])
    ]
    assert "of the 6 values of c" in figure.get_supxlabel()


def test_panels_hold_curves_where_maps_would_have_two_rows(tmp_path):
    axes = [*AXES, axis("solver.kind", ["x", "y", "z"])]
    figure = analysis.figure(exact(tmp_path / "s.h5", np.repeat(HITS[..., None], 3, 2), 200, axes))
    assert [(panel.get_title(), panel.get_xlabel()) for panel in panels(figure)] == [("a=0.1", "b"), ("a=0.2", "b")]
    assert {"kind=x", "kind=y", "kind=z"} <= set(legend(figure))


def test_sampled_points_are_scattered_at_their_values(tmp_path):
    columns = dict(zip("abc", np.random.default_rng(0).random((3, 20)), strict=True))
    path = write(tmp_path / "s.h5", study([sampled("function", **columns)], 1, "function"), {"value": np.arange(20)})
    for axes, name in zip(panels(analysis.figure(path)), "abc", strict=True):
        np.testing.assert_equal(axes.lines[0].get_xydata().T, [columns[name], np.arange(20)])
    dots = panels(analysis.figure(path, x="c", y="a"))[0].collections[0]
    np.testing.assert_equal(dots.get_offsets().data.T, [columns["c"], columns["a"]])
    assert analysis.figure(path, select={"a": f"{columns['a'][7]:.6g}"}).axes[0].texts[0].get_text() == "value 7"


def test_text_and_boolean_axes(tmp_path):
    path = exact(
        tmp_path / "s.h5", HITS, 200, [axis("solver.on", [True, False]), axis("solver.mode", ["z", "a,b", "m"])]
    )
    (axes,) = panels(analysis.figure(path, select={"on": "false"}))
    assert [label.get_text() for label in axes.get_xticklabels()] == ["z", "a,b", "m"]
    assert axes.lines[0].get_ydata().tolist() == [100, 15, 35]
    assert panels(analysis.figure(path, select={"mode": "a,b"}))[0].lines[0].get_ydata().tolist() == [25, 15]


def test_continuous_time_is_spread_over_the_duration_despite_padding(tmp_path):
    path = controlled(tmp_path / "s.h5", (3, 5), continuous=True)
    figure = analysis.figure(path, variable="baseline_trajectory", select={"state": "I"})
    short, long = (line.get_xdata() for line in panels(figure)[0].lines)
    np.testing.assert_equal([short, long], [[0, 1, 2, np.nan, np.nan], [0, 0.5, 1, 1.5, 2]])
    assert "negative compartment (S)" in figure.get_supxlabel()
    with Store(path) as store:
        run = best_run(store, 0)
    assert (run.step.values.tolist(), run.time.values.tolist()) == ([0, 2], [0, 1, 2])


def test_replay_figure_has_a_panel_for_each_part(tmp_path):
    with Store(controlled(tmp_path / "s.h5")) as store:
        run = best_run(store, 0).assign(convergence=("evaluation", [9.0, 4, 2])).assign_coords(evaluation=[1, 5, 30])
    figure = replay_figure(run, "$\\bad{$")
    assert [axes.get_title() for axes in figure.axes] == ["control u", "best cost so far", "state S", "state I"]
    assert figure.axes[1].lines[0].get_xydata().tolist() == [[1, 9], [5, 4], [30, 2]]
    assert "no control has a negative compartment (S)" in figure.get_supxlabel()
    assert save(figure, tmp_path / "run.pdf").read_bytes().startswith(b"%PDF")
    assert len(replay_figure(run[["controls"]], "controls alone").axes) == 1


def test_users_text_is_never_mathtext(tmp_path):
    names = [r"$\nosuch{$", r"\$a$ <b>", "_hidden"]
    described = study([axis("function.$x$", [1, 2]), axis("function.k", names)], 1, "function", title="$5 & $6\x07")
    path = write(tmp_path / "s.h5", described, {"$v^$": np.arange(6)})
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        texts = set(ElementTree.parse(analysis.plot(path, tmp_path / "s.svg")).getroot().itertext())
    assert {"$5 & $6", "$x$", "$v^$", *(f"k={name}" for name in names)} <= texts


@pytest.mark.parametrize("statistic", ["hit_rate", "ert", "ecdf", "runs", "failed", "mean", "std", "min", "q90"])
@pytest.mark.parametrize("axes", [[], AXES[:1], AXES], ids=["none", "one", "two"])
def test_every_statistic_draws_on_a_store_with_gaps(tmp_path, statistic, axes):
    points = int(np.prod([len(one) for one in axes]))
    path = coins(tmp_path / "s.h5", np.linspace(0.8, 0, points), 6, axes, done=np.arange(points)[:, None] != 1)
    figure = analysis.figure(path, statistic=statistic)
    figure.draw_without_rendering()
    assert any(panel.has_data() or panel.texts for panel in figure.axes)


def test_statistics_and_single_runs_of_a_variable(tmp_path):
    described = study([axis("function.a", [1, 2])], 3, "function")
    path = write(tmp_path / "s.h5", described, {"value": [[1, 2, 6], [4, 4, 7]]})
    for options, expected in (({}, [3, 5]), ({"statistic": "q75"}, [4, 5.5]), ({"select": {"run": "2"}}, [6, 7])):
        assert analysis.figure(path, **options).axes[0].lines[0].get_ydata().tolist() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "meen"}, "Did you mean 'mean'"),
        ({"variable": "evaluation"}, "Did you mean 'evaluations'"),
        ({"variable": "evaluations", "statistic": "ert"}, "takes no variable"),
        ({"select": {"bb": 1}}, "no such axis. Did you mean 'b'"),
        ({"select": {"a": "0.17"}}, "a has no value '0.17'. The nearest is 0.2"),
        ({"select": {"a": "nan"}}, "a has no value 'nan'"),
        ({"select": {"run": 200}}, "from 0 to 199"),
        ({"x": "c"}, "cannot use 'c' as x"),
        ({"x": "a", "y": "a"}, "two different axes"),
    ],
)
def test_bad_requests_are_explained(grid, options, message):
    with pytest.raises(InputError, match=message):
        analysis.figure(grid, **options)


def test_the_default_output_is_a_png_beside_the_store(grid):
    assert analysis.plot(grid) == grid.with_suffix(".png")
    assert grid.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
