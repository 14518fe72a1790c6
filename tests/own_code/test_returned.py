"""What a function returns is stored as it was meant."""

import collections
import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import opened

import hpcopt
from hpcopt.store.writer import Writer

NAN = np.nan


@pytest.fixture
def stored(tmp_path):
    def run(function, values, store="out.h5", count=1, **options):
        job = {"function": {"call": function}, "sweep": {"x": values}, "runs": {"count": count}}
        run.result = hpcopt.run(job, tmp_path / store, quiet=True, **options)
        xr.testing.assert_equal(opened(run.result.store), hpcopt.load(run.result.store))
        return opened(run.result.store).sel(run=0) if count == 1 else opened(run.result.store)

    return run


def test_a_series_is_stored_by_label(sweep, way):
    model = "import pandas as pd\ndef f(sick): return pd.Series(['S'] * (10 - sick) + ['I'] * sick).value_counts()"
    value = sweep(model, '[function]\ncall = "model.py:f"\n[sweep]\nsick = [2, 8, 10]', way).value
    np.testing.assert_array_equal(value.sel(run=0, value_dim0=["S", "I"]), [[8, 2], [2, 8], [NAN, 10]])


def frame(x):
    table = pd.DataFrame({"S": [1.0 * x, 2 * x], "I": [3, 4]}, pd.Index([x, x + 1], name="day"))
    return table if x % 2 else table[["I", "S"]]


def test_frames_align_the_same_when_a_store_grows_or_is_merged(stored, tmp_path):
    whole = stored(frame, [1, 2, 5])
    assert (whole.value.dims, whole.day.values.tolist()) == (("x", "day", "value_dim1"), [1, 2, 3, 5, 6])
    np.testing.assert_array_equal(whole.value.sel(x=2, value_dim1="S"), [NAN, 2, 4, NAN, NAN])
    stored(frame, [5], "grown.h5")
    xr.testing.assert_equal(stored(frame, [1, 2, 5], "grown.h5"), whole)
    for part in (1, 2):
        stored(frame, [1, 2, 5], f"{part}.h5", shard=(part, 2))
    hpcopt.merge([tmp_path / "2.h5", tmp_path / "1.h5"], tmp_path / "merged.h5")
    xr.testing.assert_equal(opened(tmp_path / "merged.h5").sel(run=0), whole)
    job = {"function": {"call": frame}, "sweep": {"x": [1, 2, 5]}}
    assert hpcopt.replay(job, {"x": 2}, store=tmp_path / "out.h5").attrs["stored"] == "identical"


def test_labels_in_the_journal_align_with_those_in_the_file(stored, tmp_path, monkeypatch):
    whole = stored(frame, [1, 2, 5], "whole.h5")
    stored(frame, [5])
    monkeypatch.setattr(Writer, "fold", lambda self: None)
    hpcopt.run({"function": {"call": frame}, "sweep": {"x": [1, 2, 5]}}, tmp_path / "out.h5", quiet=True)
    assert (tmp_path / "out.h5.journal").exists()
    xr.testing.assert_equal(hpcopt.load(tmp_path / "out.h5").sel(run=0), whole)


def test_data_arrays_keep_their_dimensions_dates_and_the_order_that_runs_agree_on(stored):
    def function(x):
        coords = {"date": pd.date_range("2030-01-30", periods=3), "age": ["young", "old"]}
        cases = xr.DataArray(x * np.arange(6.0).reshape(3, 2), coords)
        return xr.Dataset({"cases": cases.T if x == 2 else cases, "total": cases.sum("age")})

    found = stored(function, [1, 2])
    assert found.age.values.tolist() == ["young", "old"]
    assert found.cases.sel(date="2030-02-01", age="young").values.tolist() == [4, 8]
    assert found.total.sel(x=2, date=slice("2030-01-31", None)).values.tolist() == [10, 18]
    dates = ["date=2030-01-30", "date=2030-01-31", "date=2030-02-01"]
    by_age = [f"age={age}, {date}" for age in ("young", "old") for date in dates]
    for variable, titles, values in (("cases", by_age, [0, 2, 4, 1, 3, 5]), ("total", dates, [1, 5, 9])):
        panels = hpcopt.analysis.figure(stored.result.store, variable=variable).axes
        assert [axes.get_title() for axes in panels] == titles
        assert [axes.lines[0].get_xydata().tolist() for axes in panels] == [[[1, one], [2, 2 * one]] for one in values]
    assert hpcopt.plot(stored.result.store, variable="total").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(hpcopt.export(stored.result.store, stored.result.store.with_suffix(".csv"), variable="total"))
    assert table.iloc[-1].tolist() == [2, 0, "2030-02-01", 18]


def test_each_level_of_a_multi_index_is_a_dimension(stored):
    people = pd.DataFrame({"town": list("aab"), "state": list("SIS")})
    found = stored(lambda x: x * people.groupby(["town", "state"]).size(), [3]).value.sel(x=3)
    np.testing.assert_array_equal(found.sel(town=["a", "b"], state=["S", "I"]), [[3, 3], [3, NAN]])


def test_results_that_cannot_be_aligned_stop_the_job_and_leave_the_store_whole(stored, tmp_path):
    def function(x):
        return pd.Series({"S": 1, "I": 2}) if x < 3 else [2, 1]

    stored(function, [1, 2])
    with pytest.raises(hpcopt.InputError, match="cannot be aligned"):
        stored(function, [1, 2, 3])
    assert hpcopt.load(tmp_path / "out.h5").value.sel(x=2, value_dim0="I").item() == 2


def test_masked_and_missing_values_are_nan(stored):
    def function(x):
        field = np.ma.masked_equal([x, -9999, 2 * x], -9999)
        nullable = pd.Series([x, None], dtype="Int64")
        above = np.ma.masked_less(field, 100).mean()
        return {"field": field, "above": above, "rows": [field], "nullable": nullable, "none": None, "na": pd.NA}

    found = stored(function, [1, 200])
    np.testing.assert_array_equal(found.field, [[1, NAN, 2], [200, NAN, 400]])
    np.testing.assert_array_equal(found.rows[:, 0], found.field)
    np.testing.assert_array_equal(found.above, [NAN, 300])
    np.testing.assert_array_equal(found.nullable, [[1, NAN], [200, NAN]])
    assert found.none.isnull().all()
    assert found.na.isnull().all()


def test_nan_in_place_of_a_series(stored):
    found = stored(lambda x: {"n": x, "curve": pd.Series({"a": 1.0}) if x == 2 else NAN}, [1, 2, 3])
    np.testing.assert_array_equal(found.curve.sel(curve_dim0="a"), [NAN, 1, NAN])


def test_one_nan_keeps_the_run_and_a_mean_says_what_it_leaves_out(stored, tmp_path):
    def outbreak(x, rng):
        if (luck := rng.random()) > 0.95:
            raise ValueError
        return {"size": 3.0, "extinct": 4.0} if luck < 1 / x else {"size": 1000.0, "extinct": NAN}

    found = stored(outbreak, [2, 4], count=200)
    np.testing.assert_allclose(found["size"].mean("run"), [475, 740], atol=100)
    failed, without = int((found.status == 2).sum()), int((found["size"] == 1000).sum())
    words = f"This leaves out {failed} failed runs and {without} runs with no value for it."
    lines = hpcopt.analysis.summary(stored.result.store)
    assert lines[0].endswith(f"This leaves out {without} runs with no value for it.")
    assert lines[-1] == f"Failed, and left out: {failed} runs."
    figure = hpcopt.analysis.figure(stored.result.store, variable="extinct")
    assert words in " ".join(text.get_text() for text in figure.findobj(lambda one: hasattr(one, "get_text")))
    table = pd.read_csv(hpcopt.export(stored.result.store, tmp_path / "points.csv", per="point"))
    assert table.extinct_count.sum() == 400 - failed - without


@dataclasses.dataclass
class Peak:
    day: int
    by_age: dict


def test_dataclasses_and_nested_dicts_are_flattened(stored):
    found = stored(lambda x: {"peak": Peak(x, {"old": 2.5}), "sizes": collections.Counter([7, 7])}, [3])
    assert {name: found[name].item() for name in found} == {
        "peak.day": 3,
        "peak.by_age.old": 2.5,
        "sizes.7": 2,
        "status": 1,
    }
    assert stored(lambda x: Peak(x, {}), [3], "alone.h5").day.item() == 3
