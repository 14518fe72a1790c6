import numpy as np
import pytest
from commands import write

from hpcopt import InputError
from hpcopt.job import load_job
from hpcopt.job.ranges import axis_values
from hpcopt.parameters import parse_assignments

GA = {"problem": {"name": "sir1p"}, "solver": {"name": "ga"}}


def columns(job):
    return {name: column for axis in job.study.axes for name, column in zip(axis.names, axis.columns, strict=True)}


def test_ranges_give_the_numbers_one_would_type():
    assert axis_values("x", {"start": 0, "stop": 1, "step": 0.05}) == [round(0.05 * n, 2) for n in range(21)]
    assert axis_values("x", {"start": 0.95, "stop": 0.999, "step": 0.0005}) == [
        (9500 + 5 * n) / 10000 for n in range(99)
    ]
    assert axis_values("x", {"start": 1e-3, "stop": 100, "count": 6, "scale": "log"}) == [0.001, 0.01, 0.1, 1, 10, 100]
    assert axis_values("x", {"start": 0, "stop": 0.3, "count": 4}) == [0, 0.1, 0.2, 0.3]
    assert repr(axis_values("x", {"start": 10, "stop": 3, "step": -3})) == "[10, 7, 4]"


def test_overrides_fix_and_free_parameters():
    tables = GA | {
        "solver": {"name": "ga", "stall": 9},
        "sweep": {"p_c": [0.1, 0.2], "p_m": {"start": 0, "stop": 1, "step": 1}},
    }
    overrides = parse_assignments(
        ["solver.p_c=0.5", "sweep.stall=[3, 4]", "sweep.p_m.step=0.5", "problem.name=sir2p"], "--set"
    )
    job = load_job(tables, overrides)
    assert columns(job) == {"p_m": [0, 0.5, 1], "stall": [3, 4]}
    assert (job.study.fixed["solver.p_c"], job.study.identity["problem"]) == (0.5, "sir2p")


def test_a_name_in_both_sections_needs_its_section():
    import hpcopt

    problem = hpcopt.CostFunction(lambda x, p: p.alpha * x[0], [(0, 1)], parameters={"alpha": 1})
    tables = {"problem": {"name": problem}, "solver": {"name": "sa"}}
    with pytest.raises(InputError, match=r'"problem\.alpha" or "solver\.alpha"'):
        load_job(tables | {"sweep": {"alpha": [0.5]}})
    assert load_job(tables | {"sweep": {"problem.alpha": [2], "solver": {"alpha": [0.5]}}}).study.dims == (
        "problem.alpha",
        "solver.alpha",
    )


def test_keys_follow_values_and_not_the_grid():
    def key(solver=None, sweep=None, cell=0, **runs):
        return load_job(GA | {"solver": {"name": "ga", **(solver or {})}, "sweep": sweep or {}, "runs": runs}).key(cell)

    assert key({"p_c": 1}) == key({"p_c": 1.0}) == key(sweep={"p_c": [0.5, 1]}, cell=1) == key({"p_c": 1, "entries": 1})
    assert key({"p_c": 1}, count=9, cell=3) == key(sweep={"p_c": [0, 1]}, count=4, cell=7, time_limit=5)
    assert len({key(), key(seed=2), key(count=2, cell=1), key({"p_c": 1}), key({"p_m": 1})}) == 5


def test_keys_never_change():
    """A store made by any release must go on with the same streams."""
    job = load_job(GA | {"sweep": {"p_c": [0.35]}, "runs": {"count": 3, "seed": 7}})
    assert [job.key(run) for run in range(3)] == [17864498173835247747, 13617565777119368761, 6272792053937344583]


@pytest.mark.parametrize("method", ["sobol", "lhs"])
def test_sampled_points_fill_every_stratum(method):
    ranges = {"p_c": [0, 1], "beta": {"start": 1e-4, "stop": 1, "scale": "log"}, "population": [5, 8]}
    found = columns(load_job(GA | {"points": {"method": method, "count": 64, "ranges": ranges}}))
    assert sorted(int(64 * value) for value in found["p_c"]) == list(range(64))
    assert sorted(int(16 * (np.log10(value) + 4)) for value in found["beta"]) == list(range(64))
    assert np.bincount(found["population"]).tolist() == [0] * 5 + [16] * 4


def test_listed_points_as_a_spreadsheet_saves_them(tmp_path):
    (tmp_path / "points.csv").write_text("My points\r\n\r\nP_C;stall\r\n0,5;3\r\n0,25;4\r\n", encoding="utf-16")
    job = write(
        tmp_path / "job.toml", '[problem]\nname = "sir1p"\n[solver]\nname = "ga"\n[points]\nfile = "points.csv"'
    )
    assert columns(load_job(job)) == {"p_c": [0.5, 0.25], "stall": [3, 4]}
    for text, message in [
        ("p_c,colour\n0.5,a", "'colour' is not a parameter"),
        ("p_c\n0.5\n0.50", "listed twice"),
        ("p_c\n2", "at most 1"),
    ]:
        write(tmp_path / "points.csv", text)
        with pytest.raises(InputError, match=message):
            load_job(job)


@pytest.mark.parametrize(
    ("arguments", "heading", "cell", "is_kept"),
    [
        ("x", "Remarks", "", False),
        ("x", "My notes", "so, so", False),
        ("x, note", "Note", "b", True),
        ("x, **more", "note", "b", True),
    ],
)
def test_remarks_beside_points_are_left_out_unless_they_are_a_parameter(tmp_path, arguments, heading, cell, is_kept):
    write(tmp_path / "f.py", f"def f({arguments}):\n    return x")
    write(tmp_path / "points.csv", f'x,{heading}\n1.5,baseline\n2.5,"{cell}"')
    job = load_job(write(tmp_path / "job.toml", '[function]\ncall = "f.py:f"\n[points]\nfile = "points.csv"'))
    assert list(job.study.values(0).values()) == [1.5, "baseline"][: 1 + is_kept]
    assert job.notes == [f"points.csv: left out the remarks under {heading!r}"] * (not is_kept)
