"""Results that are texts. All data is synthetic."""

import enum
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from commands import assert_same_results, opened
from in_process import fill

import hpcopt
from hpcopt import InputError, analysis
from hpcopt.job import load_job
from hpcopt.store import codec
from hpcopt.store.writer import Writer


class Fate(str, enum.Enum):  # noqa: UP042
    GONE = "extinct"


RESULTS = [
    {"outcome": "major", "peak": 9, "day": "never"},
    {"outcome": Fate.GONE, "peak": 1, "day": 4},
    {"outcome": None, "peak": 2, "day": "late"},
    {"outcome": "épidémie locale\n", "peak": 3, "day": None},
    {"outcome": np.str_("major"), "peak": 5, "day": 6},
    {"outcome": "", "peak": 4},
]
OUTCOMES = ["major", "extinct", "", "épidémie locale", "major", ""]
JOB = {"function": {"call": lambda case: RESULTS[case]}, "sweep": {"case": list(range(6))}}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return hpcopt.run(JOB, tmp_path_factory.mktemp("texts") / "whole.h5", quiet=True, processes=2).store


def test_texts_are_read_back(whole):
    assert hpcopt.load(whole).outcome.values.ravel().tolist() == OUTCOMES
    codes = opened(whole).outcome
    assert codes.attrs["flag_meanings"] == "extinct major épidémie_locale"
    assert codes.attrs["flag_values"].tolist() == [0, 1, 2]
    texts = dict(enumerate(json.loads(codes.attrs["texts"])))
    assert [texts.get(code, "") for code in codes.values.ravel()] == OUTCOMES


def test_numbers_keep_a_name_that_texts_share(whole):
    found = hpcopt.load(whole).sel(run=0)
    np.testing.assert_array_equal(found.day, [np.nan, 4, np.nan, np.nan, 6, np.nan])
    assert found["day.text"].values.tolist() == ["never", "", "late", "", "", ""]


def test_texts_are_counted_and_never_averaged(whole):
    (line,) = [line for line in analysis.summary(whole) if "outcome" in line]
    assert line == (
        "outcome: major in 2 runs (33.3 %); extinct in 1 run (16.7 %); épidémie locale in 1 run (16.7 %); "
        "no text in 2 runs (33.3 %)."
    )
    with pytest.raises(InputError, match="holds texts"):
        analysis.quantiles(whole, variable="outcome")
    with pytest.raises(InputError, match="holds texts"):
        analysis.figure(whole, variable="outcome", statistic="mean")


@pytest.mark.parametrize(
    ("order", "folded"), [((0, 2, 1, 3, 4, 5), 2), ((5, 4, 3, 2, 1, 0), 2), ((3, 0, 5, 4, 2, 1), 1)]
)
def test_the_store_does_not_depend_on_order_or_interruptions(whole, tmp_path, order, folded):
    job, store = load_job(JOB), tmp_path / "s.h5"
    with Writer(store, job.study) as writer:
        for number, cell in enumerate(order, 1):
            for batch in job.compute(np.array([cell]), {}, lambda cell, runs: None, np.inf):
                writer.append(codec.encode(batch))
            if number == folded:
                writer.fold()
    xr.testing.assert_equal(hpcopt.load(store), hpcopt.load(whole))
    Writer(store, job.study).__exit__()
    assert_same_results(store, whole)


def test_shards_and_growth_give_the_same_store(whole, tmp_path):
    parts = [fill(JOB, tmp_path / f"{n}.h5", every=slice(n, None, 3)).store for n in (2, 0, 1)]
    hpcopt.merge(parts, tmp_path / "merged.h5")
    assert_same_results(tmp_path / "merged.h5", whole)
    fill(JOB, tmp_path / "grown.h5", overrides={"sweep.case": [2, 0]})
    assert fill(JOB, tmp_path / "grown.h5").computed == 4
    assert_same_results(tmp_path / "grown.h5", whole)


def test_a_bare_text_is_the_value_and_an_unfit_one_fails_alone(tmp_path):
    texts = ["fine", " ", "x" * 201, "two\nlines", "\ud800"]
    job = {"function": {"call": lambda case: texts[case]}, "sweep": {"case": list(range(5))}}
    result = fill(job, tmp_path / "s.h5")
    assert (result.done, result.failed) == (1, 4)
    assert hpcopt.load(result.store).value.values.ravel().tolist() == ["fine", "", "", "", ""]


def test_too_many_texts_stop_the_job(tmp_path):
    job = {"function": {"call": lambda case: f"case {case}"}, "sweep": {"case": list(range(1000))}}
    store = fill(job, tmp_path / "s.h5").store
    with pytest.raises(InputError, match="over 1,000 different texts as 'value'"):
        hpcopt.run(job, store, quiet=True, overrides={"sweep.case": list(range(1001))})
    assert hpcopt.load(store).value.values[998:].ravel().tolist() == ["case 998", "case 999", ""]


def test_a_stored_study_with_scenarios_skips_and_texts_is_resumed(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format2_scenarios"), tmp_path / "copy")
    store, job = folder / "policies.h5", folder / "policies.toml"
    assert hpcopt.load(store).outcome.sel(policy="none", size=1).values.tolist() == ["small", "small"]
    assert hpcopt.status(store)[:4] == (4, 0, 2, 6)
    assert fill(job, store).computed == 2
    assert fill(job, store, overrides={"runs.skip": []}).computed == 0
    xr.testing.assert_equal(hpcopt.load(store), hpcopt.load(folder / "policies.finished.h5"))
