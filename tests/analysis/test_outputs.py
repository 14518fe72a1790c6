import csv
import os
import shutil
import subprocess
import tomllib
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from analysis.synthetic_stores import axis, coins, controlled, exact, study, write

from hpcopt import analysis
from hpcopt.errors import InputError
from hpcopt.store import Store

MARKUP = "</pre><script>document.title='run'</script><img src=x>{{ 7 * 7 }}"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def marked_up(tmp_path_factory):
    """A report on a store with markup wherever a user's text can be, and the job of that store."""
    job = {"function": {"call": "f.py:f", "odd key": MARKUP + '"\n\x7fé'}, "sweep": {"a": {"start": 0, "stop": 1e-7}}}
    described = study(
        [axis("function.k", [MARKUP, "b"])], 2, "function", title=MARKUP, job=job, job_file="my $job.toml"
    )
    path = tmp_path_factory.mktemp("report") / "s.h5"
    write(path, described, {"<i>": np.arange(4)}, failed=[[True, False]], message=MARKUP)
    return analysis.report(path), job


def test_the_report_is_self_contained_and_keeps_text_as_text(marked_up):
    path, job = marked_up
    page = Page(path.read_text("utf-8"))
    assert not {"script", "i", "link"} & set(page.tags)
    assert [link[:15] for link in page.links] == ["data:image/png;"]
    assert {MARKUP, f"2 × {MARKUP}", "hpcopt run 'my $job.toml' -o s.h5"} <= set(page.texts)
    assert [tomllib.loads(text) for text in page.texts if text.startswith("[function]")] == [job]


def test_a_browser_shows_the_same_text(marked_up, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom" + " --no-sandbox" * (os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path}", marked_up[0].as_uri()]
    page = Page(subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout)
    assert page.texts.count(MARKUP) == 2  # the title and the heading
    assert page.tags.count("img") == 1


def test_a_report_on_several_stores_starts_with_the_answers(tmp_path):
    stores = [exact(tmp_path / f"{name}.h5", [hits], 50, []) for name, hits in (("ga", 20), ("sa", 50))]
    stores += [coins(tmp_path / "sweep.h5", [0.2, 1], 60), controlled(tmp_path / "paths.h5", [4])]
    assert analysis.report(stores) == tmp_path / "report.html"
    html = (tmp_path / "report.html").read_text("utf-8")
    order = ["sa hits more often", "Use x=1", "negative compartment", "<img", "Leading settings", "Best controls and"]
    assert [html.index(text) for text in order] == sorted(html.index(text) for text in order)


def test_export_per_run_round_trips_every_number(tmp_path):
    done, failed = np.arange(5) < [[5], [2]], np.arange(10).reshape(2, 5) == 3
    path = coins(tmp_path / "s.h5", [0.5, 0.5], 5, done=done, failed=failed)
    exactly = {"cost": lambda cell: float(cell or "nan")}
    table = pd.read_csv(analysis.export(path, tmp_path / "s.csv"), converters=exactly)
    assert table.status.tolist() == ["done"] * 3 + ["failed"] + ["done"] * 3 + ["missing"] * 3
    assert (table.x.tolist(), table.run.tolist()) == ([0] * 5 + [1] * 5, [0, 1, 2, 3, 4] * 2)
    with Store(path) as store:
        np.testing.assert_equal(table.cost.to_numpy(), store.read("cost"))
        np.testing.assert_equal(
            table["evaluations_to_target[11.0]"].to_numpy(), store.read("evaluations_to_target")[:, 0]
        )
    np.testing.assert_equal(table.groupby("x").hit.mean().to_numpy(), analysis.hit_rate(path).hit_rate.values)


def test_export_per_point_agrees_with_the_statistics_across_blocks(tmp_path):
    path = coins(tmp_path / "s.h5", np.linspace(0, 1, 300), 500, done=np.arange(300)[:, None] != 7)
    table, rates = pd.read_csv(analysis.export(path, tmp_path / "s.csv", per="point")), analysis.hit_rate(path)
    np.testing.assert_allclose(table[["x", "hit_rate", "hit_rate_lower"]].T, [rates.x, rates.hit_rate, rates.lower])
    np.testing.assert_allclose(table.ert, analysis.ert(path).ert)
    np.testing.assert_allclose(table.cost_median, analysis.quantiles(path, 0.5).squeeze())


def test_export_of_one_variable_is_long_and_warns_of_a_negative_compartment(tmp_path):
    path = controlled(tmp_path / "s.h5", (2, 3), continuous=True)
    with pytest.warns(UserWarning, match=r"negative compartment \(S\)"):
        table = pd.read_csv(analysis.export(path, tmp_path / "s.csv", variable="baseline_trajectory"))
    assert table.columns.tolist() == ["horizon", "state", "time", "baseline_trajectory"]
    assert table[table.state == "I"].to_numpy().tolist() == [
        [horizon, "I", time, value] for horizon, time, value in [(2, 0, 2), (2, 2, 4), (3, 0, 2), (3, 1, 4), (3, 2, 6)]
    ]


def test_a_calibration_exports_a_row_for_each_solution(tmp_path):
    fronts = np.array([[[1, 2], [3, 4]], [[5, 6], [np.nan, np.nan]]])
    values = {"objectives": (("solution", "objective"), fronts), "parameters": (("solution", "parameter"), -fronts)}
    described = study([], 2, "calibration", labels={"objective": ["f", "g"], "parameter": ["a", "b"]})
    assert analysis.export(write(tmp_path / "s.h5", described, values), tmp_path / "s.csv").read_text().split() == [
        "run,solution,objectives[f],objectives[g],parameters[a],parameters[b]",
        "0,0,1,2,-1,-2",
        "0,1,3,4,-3,-4",
        "1,0,5,6,-5,-6",
    ]


def test_an_array_too_wide_for_columns_is_left_out_with_a_warning(tmp_path):
    path = write(tmp_path / "s.h5", study([], 1, "function"), {"a": [1], "wide": (("day",), np.ones((1, 6000)))})
    with pytest.warns(UserWarning, match="'wide' was left out"):
        assert analysis.export(path, tmp_path / "s.csv").read_text().split() == ["run,status,a", "0,done,1"]


def test_formulas_stay_text_and_negative_numbers_stay_numbers(tmp_path):
    texts = ["=1+1", "+a", "-a", "@a", "\ta", " =a", 'é,"b"\nc']
    path = write(tmp_path / "s.h5", study([axis("function.k", texts)], 1, "function"), {"=v": np.full(7, -1.5)})
    with analysis.export(path, tmp_path / "s.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["k", "run", "status", "'=v"]
    assert [row[0] for row in rows] == [f"'{text}" for text in texts[:-1]] + texts[-1:]
    assert {row[3] for row in rows} == {"-1.5"}


@pytest.mark.parametrize(("name", "suffix"), [("plot", ".png"), ("report", ".html"), ("export", ".csv")])
def test_no_output_replaces_a_store_or_is_left_half_written(tmp_path, name, suffix):
    function, path = getattr(analysis, name), exact(tmp_path / "s.h5", [1, 2], 3, fold=False)
    (link := tmp_path / f"link{suffix}").symlink_to(path)
    (folder := tmp_path / f"folder{suffix}").mkdir()
    before = {file: file.read_bytes() for file in tmp_path.iterdir() if file.is_file()}
    for output, message in [
        (path, "is a store"),
        (link, "is a store"),
        (tmp_path / "s.h5.journal", "is a store"),
        (tmp_path / "new.h5", f"ends in {suffix}"),
        (folder, "not a file"),
        (path / f"inside{suffix}", "cannot write"),
    ]:
        with pytest.raises(InputError, match=message):
            function(path, output)
    assert {file: file.read_bytes() for file in tmp_path.iterdir() if file.is_file()} == before


def test_an_export_that_fails_half_way_keeps_the_old_file(tmp_path):
    path = write(tmp_path / "s.h5", study([], 300_000, "function"), {"v": np.random.default_rng(0).random(300_000)})
    with path.open("r+b") as file:
        file.seek(path.stat().st_size * 3 // 4)
        file.write(b"damage")
    (output := tmp_path / "s.csv").write_text("old")
    with pytest.raises(InputError, match="damaged"):
        analysis.export(path, output)
    assert output.read_text() == "old"
    assert sorted(file.name for file in tmp_path.iterdir()) == ["s.csv", "s.h5"]
