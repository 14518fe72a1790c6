"""Fits without their intervals, merged fits, and fits of different models. The data are synthetic."""

import itertools
import json
import pickle
import re

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from fitting.synthetic_fits import line_data, line_job
from in_process import fill
from scipy import stats

import hpcopt
from hpcopt import analysis
from hpcopt.cli import hpcopt as command_line
from hpcopt.job import load_job
from hpcopt.store import Store, codec
from hpcopt.store.schema import Schema
from hpcopt.store.writer import Writer


def finish(tables, store, plans=slice(None)):
    """Computes the starts, and then the intervals of some of the fits."""
    fill(tables, store)
    job = load_job(tables)
    with Writer(store, job.study, job.defaults) as writer:
        with Store(store) as opened:
            pending = job.follow_up.pending(opened)[plans]
        for plan in pending:
            outputs = None
            try:
                while True:
                    asked = dict(enumerate(plan.send(outputs)))
                    outputs = [one.state for one in job.compute_further(asked, lambda *_: None, np.inf)]
            except StopIteration as end:
                writer.admit(Schema.of(end.value))
                writer.append(codec.encode(end.value))
        writer.fold()
    return store


def job_of(data=None, factor=1, **fit):
    job = line_job(line_data() if data is None else data, **{"bootstrap": 0} | fit)
    job["problem"]["factor"] = factor
    return job


def test_a_fit_without_intervals_says_so_everywhere(tmp_path):
    shards = [str(fill(job_of(), tmp_path / f"{n}.h5", every=slice(n, None, 2)).store) for n in (0, 1)]
    store = tmp_path / "merged.h5"
    merged = CliRunner().invoke(command_line, ["merge", *shards, "-o", str(store)], standalone_mode=False)
    assert merged.return_value == 75
    assert "1 of the fits lacks intervals" in merged.output
    assert "1 of the fits lacks intervals" in CliRunner().invoke(command_line, ["status", str(store)]).output
    figures = json.loads(CliRunner().invoke(command_line, ["status", str(store), "--json"]).output)
    now = pickle.loads(pickle.dumps(hpcopt.status(store)))
    assert now.fits_without_intervals == figures["fits_without_intervals"] == 1
    assert tuple(now)[:-1] == (4, 0, 0, 4, False, None, None)
    assert repr(now).endswith("fits_without_intervals=1)")
    for per in ("run", "point"):
        with pytest.warns(UserWarning, match="intervals of 1 fit are still to come"):
            table = hpcopt.export(store, tmp_path / "table.csv", per=per).read_text()
    assert "intervals are still to come" in table
    assert hpcopt.status(finish(job_of(), store)).fits_without_intervals == 0
    assert hpcopt.status(fill(job_of(bootstrap=40), store).store).fits_without_intervals == 1


def test_merging_keeps_intervals_in_any_order(tmp_path):
    job = line_job(line_data(), bootstrap=0) | {"sweep": {"factor": [1, 2]}}
    parts = [finish(job, tmp_path / f"{n}.h5", slice(n, n + 1)) for n in (0, 1)]
    parts.append(fill(job, tmp_path / "starts.h5", {"fit.bootstrap": 50}).store)
    whole = analysis.estimates(finish(job, tmp_path / "whole.h5"))
    assert np.isfinite(whole.lower.sel(parameter="slope")).all()
    for number, order in enumerate(itertools.permutations(parts)):
        merged = tmp_path / f"merged{number}.h5"
        assert hpcopt.merge(order, merged).fits_without_intervals == 0
        xr.testing.assert_equal(analysis.estimates(merged), whole)
    hpcopt.merge(parts[1:2], parts[0])
    xr.testing.assert_equal(analysis.estimates(parts[0]), whole)


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    folder, level = tmp_path_factory.mktemp("fits"), {"level": (1, 100)}
    jobs = {
        "line": job_of(),
        "again": job_of() | {"runs": {"count": 4, "seed": 2}},
        "flat": job_of(factor=0, free=level) | {"runs": {"count": 16}},
        "fewer": job_of(line_data().iloc[:15]),
        "other": job_of(line_data(seed=2)),
        "early": job_of(end=15),
    }
    return {name: finish(job, folder / f"{name}.h5") for name, job in jobs.items()}


def test_models_are_compared_by_their_aic(fits):
    counts = line_data().y
    flat = 2 * (1 - stats.poisson.logpmf(counts, counts.mean()).sum())
    for pair in itertools.permutations(["flat", "line"]):
        found = analysis.compare(*map(fits.get, pair))
        assert found.aic.sel(fit="flat") == pytest.approx(flat)
        assert found.aic_difference.sel(fit="flat") == pytest.approx(flat - 2 * found.cost.sel(fit="line").item() - 4)
        assert found.text.startswith("The data favour line")
    assert {"hit_rate", "aic"} <= set(analysis.compare(fits["line"], fits["again"]))


@pytest.mark.parametrize(
    ("name", "how"), [("fewer", "20 values against 15"), ("early", "20 values against 15"), ("other", "other values")]
)
def test_fits_to_different_data_are_not_compared(fits, name, how):
    with pytest.raises(hpcopt.InputError, match=f"cannot be compared.*{how}"):
        analysis.compare(fits["line"], fits[name])


def test_an_unfinished_fit_is_not_compared(fits, tmp_path):
    with pytest.raises(hpcopt.InputError, match="begun is not finished"):
        analysis.compare(fits["flat"], fill(job_of(), tmp_path / "begun.h5").store)


def test_a_report_prefers_the_lower_aic(fits, tmp_path, monkeypatch):
    monkeypatch.setattr("hpcopt.analysis.reports.page._parts", lambda view: [])  # its figures take seconds to draw
    page = hpcopt.report([fits[name] for name in ("other", "flat", "line")], tmp_path / "page.html").read_text("utf-8")
    headlines = re.findall(r'<p class="first">(.*)</p>', page)
    assert headlines[0].startswith("The data favour line")
    assert headlines[1].startswith("flat and other cannot be compared")
    assert "hit rate" not in page


def test_searches_of_two_models_of_ones_own_are_not_compared(tmp_path):
    stores = []
    for number, cost in enumerate([lambda x: x[0], lambda x: 1 + x[0]]):
        job = load_job({"problem": {"name": hpcopt.CostFunction(cost, [(0, 1)])}, "solver": {"name": "ce"}})
        with Writer(tmp_path / f"{number}.h5", job.study) as writer:
            stores.append(writer.path)
    with pytest.raises(hpcopt.InputError, match="different problems: the code differs"):
        analysis.compare(*stores)
