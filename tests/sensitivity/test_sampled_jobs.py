"""Through real jobs."""

import subprocess
import sys

import numpy as np
import pytest
from commands import JOBS, ROOT, assert_same_results, write
from sensitivity.sampled_stores import FIRST, ISHIGAMI, TOTAL

import hpcopt
from hpcopt import analysis
from hpcopt.job.job import load_job

MODELS = """
    from math import sin

    import hpcopt

    def ishigami(x1, x2, x3):
        return sin(x1) + 7 * sin(x2) ** 2 + 0.1 * x3**4 * sin(x1)

    def noisy(x, n, rng):
        return x + n + rng.normal()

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
def test_ishigami(models, tmp_path):
    job = {"function": {"call": f"{models}:ishigami"}} | saltelli(4096, ISHIGAMI)
    found = analysis.sensitivity(hpcopt.run(job, tmp_path / "s.h5", quiet=True).store)
    np.testing.assert_allclose(found.first, FIRST, atol=0.02)
    np.testing.assert_allclose(found.total, TOTAL, atol=0.02)
    assert found.note == ""


@pytest.mark.long
def test_a_grown_design_computes_only_what_is_new(models, tmp_path, capfd):
    ranges = {"x": {"start": 1, "stop": 9, "scale": "log"}, "n": {"start": 1, "stop": 3, "integer": True}}
    job = {"function": {"call": f"{models}:noisy"}, "runs": {"count": 2, "seed": 7}}
    before = hpcopt.status(hpcopt.run(job | saltelli(100, ranges), tmp_path / "grown.h5", quiet=True).store).done
    grown = hpcopt.run(job | saltelli(512, dict(reversed(ranges.items()))), tmp_path / "grown.h5").store
    assert f"Computed {hpcopt.status(grown).done - before:,} runs" in "".join(capfd.readouterr())
    fresh = hpcopt.run(job | saltelli(512, ranges), tmp_path / "fresh.h5", quiet=True).store
    assert_same_results(grown, fresh)
    found = analysis.sensitivity(grown)
    np.testing.assert_allclose(found.total.sel(parameter=["x", "n"]), analysis.sensitivity(fresh).total)
    assert found.total.sel(parameter="n") == pytest.approx(0.119, abs=0.03)  # the variances are 4.95 and 2 / 3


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
    store = hpcopt.run(hpcopt.example("sensitivity", tmp_path), tmp_path / "s.h5", quiet=True).store
    code = f"import sys, hpcopt; print(*hpcopt.analysis.summary({str(store)!r})[2:], 'matplotlib' in sys.modules)"
    *said, is_loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "most on r0" in " ".join(said)
    assert " ".join(said) in " ".join(page.split())
    assert is_loaded == "False"


def test_whole_number_parameters_need_no_flag_and_the_size_is_limited():
    job = {"problem": {"name": "sir1p"}, "solver": {"name": "ga"}}
    (axis,) = load_job(job | saltelli(32, {"population": [5, 6], "stall": [3, 4]})).study.axes
    assert sorted(zip(*axis.columns, strict=True)) == [(5, 3), (5, 4), (6, 3), (6, 4)]
    with pytest.raises(hpcopt.InputError, match=r"at most 250,000 here: 'saltelli' makes 4 points"):
        load_job(job | saltelli(250_001, {"p_c": [0, 1], "p_m": [0, 1]}))
