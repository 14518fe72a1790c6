"""Through real jobs."""

import os

import numpy as np
import pytest
from commands import JOBS, ROOT, hpcopt_in, opened, write
from sensitivity.sampled_stores import FIRST, ISHIGAMI, TOTAL, ishigami

import hpcopt
from hpcopt import analysis
from hpcopt.job.job import load_job
from hpcopt.store.growth import differences

GA = {"problem": {"name": "sir1p"}, "solver": {"name": "ga"}}
MODELS = """
    from math import sin

    import hpcopt

    def ishigami(x1, x2, x3):
        return sin(x1) + 7 * sin(x2) ** 2 + 0.1 * x3**4 * sin(x1)

    def bowl(x, p):
        return (x[0] - p.centre) ** 2 + p.floor + 2 * p.offset

    cost = hpcopt.CostFunction(bowl, [(-2, 2)], parameters={"centre": 0.0, "floor": 0.0, "offset": 0.0})
"""


@pytest.fixture
def models(tmp_path):
    return write(tmp_path / "models.py", MODELS)


def saltelli(count, ranges):
    return {"points": {"method": "saltelli", "count": count, "ranges": ranges}}


@pytest.mark.long
def test_ishigami_on_a_design_that_was_grown(models, tmp_path, capfd):
    job = {"function": {"call": f"{models}:ishigami"}}
    hpcopt.run(job | saltelli(1000, dict(reversed(ISHIGAMI.items()))), tmp_path / "s.h5", quiet=True)
    store = hpcopt.run(job | saltelli(4096, ISHIGAMI), tmp_path / "s.h5").store
    assert f"Computed {5 * 3096:,} runs" in "".join(capfd.readouterr())
    (fresh,) = load_job(job | saltelli(4096, ISHIGAMI)).study.axes
    np.testing.assert_allclose(opened(store).value[:, 0], ishigami(*np.array(fresh.columns)), rtol=0, atol=1e-13)
    found = analysis.sensitivity(store)
    np.testing.assert_allclose(found.first, FIRST, atol=0.02)
    np.testing.assert_allclose(found.total, TOTAL, atol=0.02)
    assert found.note == ""


def test_a_larger_design_keeps_every_point_and_its_random_numbers():
    ranges = {"beta": {"start": 0.01, "stop": 1, "scale": "log"}, "population": [5, 7]}
    small, large = (load_job(GA | saltelli(count, ranges) | {"runs": {"count": 2}}) for count in (50, 128))
    assert small.study.points < 4 * 50  # whole numbers made some rows coincide
    assert differences(small.study, large.study, large.defaults) == []
    cells = range(small.study.total)
    assert list(map(small.key, cells)) == list(map(large.key, cells))


@pytest.mark.long
def test_an_optimal_cost(models, tmp_path):
    ranges = {"problem": {"centre": [-1, 1]}, "offset": [0, 1], "floor": [0, 1]}
    job = {"problem": {"name": f"{models}:cost"}, "solver": {"name": "lbfgs"}} | saltelli(64, ranges)
    found = analysis.sensitivity(hpcopt.run(job, tmp_path / "s.h5", quiet=True).store)
    assert found.attrs["variable"] == "best_cost"
    np.testing.assert_allclose(found.total, [0, 0.8, 0.2], atol=0.05)


@pytest.mark.long
def test_the_example_prints_what_the_manual_shows(tmp_path):
    page = (ROOT / "docs/sensitivity.md").read_text("utf-8")
    assert (JOBS / "sensitivity.toml").read_text() in page
    hpcopt.example("sensitivity", tmp_path)
    ran = hpcopt_in(tmp_path, "run", "sensitivity.toml", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    said = ran.stdout[ran.stdout.index("Which parameters") :]
    assert " ".join(said.split()) in " ".join(page.split())
    assert "sensitivities.sobol" in ran.stderr
    assert "matplotlib" not in ran.stderr


def test_whole_number_parameters_need_no_flag_and_the_size_is_limited():
    (axis,) = load_job(GA | saltelli(32, {"population": [5, 6], "stall": [3, 4]})).study.axes
    assert sorted(zip(*axis.columns, strict=True)) == [(5, 3), (5, 4), (6, 3), (6, 4)]
    with pytest.raises(hpcopt.InputError, match=r"at most 250,000 here: 'saltelli' makes 4 points"):
        load_job(GA | saltelli(250_001, {"p_c": [0, 1], "p_m": [0, 1]}))
