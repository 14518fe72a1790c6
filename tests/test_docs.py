import contextlib
import io
import re
import shlex
import shutil
import sys
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
from commands import JOBS, ROOT, hpcopt_in, write

import hpcopt
from hpcopt.job import load_job

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def blocks(pages, language):
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in pages.split())
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Runs code as a script in the test's folder would, and returns what it prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(code):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, {"__name__": "__main__"})
        return printed.getvalue()

    yield run
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


def test_the_tutorial_runs_as_printed(tmp_path, script):
    model, *snippets = blocks("own-model.md", "python")
    (job,) = blocks("own-model.md", "toml")
    assert (model, job) == ((JOBS / "seir.py").read_text(), (JOBS / "own_model.toml").read_text())
    (tmp_path / "seir.py").write_text(model)
    (tmp_path / "own_model.toml").write_text(job)
    script("\n".join(snippets))
    outputs = [
        hpcopt_in(tmp_path, *shlex.split(line)[1:]).stdout for line in blocks("own-model.md", "sh")[0].splitlines()
    ]
    assert "240 of 240 runs done" in outputs[0]
    assert "bit for bit" in outputs[-1]
    assert (tmp_path / "results/own_model.png").exists()


def test_the_page_on_constraints_runs_as_printed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped = {(JOBS / name).read_text() for name in ("hospital.py", "ages.py", "hospital_cap.toml")}
    shown = [*blocks("control.md", "python"), *blocks("control.md", "toml")]
    assert shipped <= set(shown)
    for name in ("hospital_cap", "age_groups"):
        hpcopt.example(name)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        exec("\n".join(block for block in shown if block not in shipped), {})


def test_the_python_page_runs_as_printed(tmp_path, script):
    script("\n".join(blocks("python.md", "python")))
    assert (tmp_path / "sizes.h5").exists()


def test_the_page_on_own_solvers_runs_as_printed(script):
    code = blocks("own-solver.md", "python")[0]
    assert "Use shrink=" in script(code)


def test_the_fitting_tutorial_runs_as_printed(tmp_path, script):
    (model, notebook), job = blocks("start/fit.md", "python"), blocks("start/fit.md", "toml")[0]
    assert (model, job) == ((JOBS / "seir_fit.py").read_text(), (JOBS / "fit.toml").read_text())
    assert sum(bool(line.strip()) and line[0] != "#" for line in (model + job).splitlines()) < 25
    assert "Wrote fit.toml, seir_fit.py, synthetic_cases.csv." in hpcopt_in(tmp_path, "example", "fit").stdout
    for line in blocks("start/fit.md", "sh")[0].splitlines():
        hpcopt_in(tmp_path, *shlex.split(line)[1:])
    assert "held-out values lie in" in (tmp_path / "results/fit.html").read_text("utf-8")
    assert "32 of 32 starts" in script(notebook)


@pytest.mark.filterwarnings("ignore:the data say next to nothing")
@pytest.mark.parametrize(("page", "name"), [("groups.md", "joint"), ("posteriors.md", "posterior")])
def test_the_further_pages_on_fitting_run_as_printed(tmp_path, script, page, name):
    assert blocks(page, "toml") == [hpcopt.example(name).read_text()]
    for line in blocks(page, "sh")[0].splitlines():
        hpcopt_in(tmp_path, *shlex.split(line)[1:])
    script("\n".join(blocks(page, "python")))
    assert len(list(tmp_path.rglob("*.png"))) == 2


def test_the_page_on_events_runs_as_printed(tmp_path):
    assert blocks("events.md", "python") == [(JOBS / "drug.py").read_text()]
    hpcopt_in(tmp_path, "example", "doses")
    for line in blocks("events.md", "sh")[0].splitlines():
        hpcopt_in(tmp_path, *shlex.split(line)[1:])
    assert (tmp_path / "results/doses.png").exists()


def test_the_page_on_chance_runs_as_printed(tmp_path, script):
    pages = "start/simulate.md stochastic.md"
    (model, *snippets), names = blocks(pages, "python"), ("outbreaks", "major_outbreak", "stochastic_fit")
    assert model == (JOBS / "sir.py").read_text()
    assert blocks(pages, "toml") == [hpcopt.example(name).read_text() for name in names]
    outputs = [hpcopt_in(tmp_path, *shlex.split(line)[1:]) for line in blocks(pages, "sh")[0].splitlines()]
    assert "Early extinction: 40." in outputs[0].stdout
    assert "inf" not in script("\n".join(snippets))


def test_the_page_on_decisions_runs_as_printed(tmp_path):
    pages = "start/decide.md decisions.md"
    (model,), jobs = blocks(pages, "python"), blocks(pages, "toml")
    assert jobs == [hpcopt.example(f"beds_{name}", tmp_path).read_text() for name in ("fit", "policy", "scenarios")]
    assert model == (JOBS / "beds.py").read_text()
    assert sum(bool(line.strip()) and line[0] != "#" for line in "".join([model, *jobs]).splitlines()) < 40
    lines = "".join(blocks(pages, "sh")).splitlines()
    outputs = [hpcopt_in(tmp_path, *shlex.split(line)[1:]).stdout for line in lines]
    assert "of 2,000 draws that the search did not see" in outputs[1]
    assert "The robust policy" in (tmp_path / "results/beds_policy.html").read_text("utf-8")
    page = hpcopt.report(tmp_path / "results/beds_scenarios.h5").read_text("utf-8")
    assert "<h1>Simulation of beds: 3 points over policy, with 500 draws at each</h1>" in page
    assert page.index("<summary>The job, and how it was run") < page.index("<dt>Identity") < page.rindex("</details>")
    assert "final[C]" in (tmp_path / "results/beds_scenarios.csv").read_text("utf-8")


def test_the_page_on_sbml_runs_as_printed(tmp_path):
    assert blocks("sbml.md", "toml") == [hpcopt.example(name, tmp_path).read_text() for name in ("petab", "sbml")]
    for line in blocks("sbml.md", "sh")[0].splitlines():
        hpcopt_in(tmp_path, *shlex.split(line)[1:])
    assert (tmp_path / "estimates.tsv").read_text().startswith("parameterId\t")


def test_the_page_on_searches_shows_the_shipped_jobs():
    assert blocks("search.md", "toml") == [(JOBS / name).read_text() for name in ("search.toml", "tuning.toml")]


# The tests above run the code of these pages. That of the others sets hpcopt up, or measures it.
RUN_ABOVE = "own-model control python own-solver start/fit groups posteriors events start/simulate start/decide"
RUN_ABOVE += " decisions sbml stochastic"
SETTING_UP = "../README ../CONTRIBUTING performance failures cluster"
# A page may read the stores of some examples, which are made with few runs.
STORES = {"analysis.md": ["sir1p_ga"], "store.md": ["quickstart", "scenarios"]}
FEWER = {"search": "search.budget=300", "sensitivity": "points.count=64", "calibration": "solver.generations=5"}
OTHER_PAGES = [
    name
    for page in ROOT.glob("docs/**/*.md")
    if (name := str(page.relative_to(ROOT / "docs")))[:-3] not in f"{RUN_ABOVE} {SETTING_UP}".split()
    and blocks(name, "(?:sh|python)")
]


def run_line(folder, line):
    """A job gets few runs, and Slurm only a dry run. tests/cluster submits for real."""
    words = shlex.split(line.removeprefix("salloc --nodes 2 "), comments=True)
    assert words.pop(0) == "hpcopt"
    if words[0] in ("run", "replay") and "--set" not in words:
        words += ["--set", FEWER.get(words[1].removesuffix(".toml"), "runs.count=4")]
    words += ["--dry-run"] if words[0] == "submit" else []
    hpcopt_in(folder, *words)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", sorted(OTHER_PAGES))
def test_the_code_of_each_other_page_runs(tmp_path, script, page):
    shutil.copytree(JOBS, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__", "results"))
    (tmp_path / "job.toml").write_text(blocks("job-file.md", "toml")[0].replace("500", "2"))
    for name in STORES.get(page, []):
        run_line(tmp_path, f"hpcopt run {name}.toml")
    if page == "start/cluster.md":
        hpcopt_in(tmp_path, "run", "job.toml")
    for line in "".join(blocks(page, "sh")).splitlines():
        run_line(tmp_path, line)
    if "iohinspector" in (code := "\n".join(blocks(page, "python"))):
        pytest.importorskip("iohinspector")
        shutil.unpack_archive(tmp_path / "benchmark.zip", tmp_path / "benchmark")
    script(code)


def _part_of_a_job(text, shipped):
    """Return a whole job that holds a fragment. It is built on the example that has the fragment's parameters."""
    tables = tomllib.loads(text)
    if {"observe", "conditions"} & tables.keys():
        model = hpcopt.ContinuousModel(
            lambda y, p: (1, 1, p.insulin), states=dict.fromkeys("CDP", 1), parameters={"insulin": 0}
        )
        data = pd.DataFrame(dict.fromkeys(["t", *tables["observe"]], np.arange(1, 9) * 7))
        free = {"dose" if "conditions" in tables else "insulin": [0, 1]}
        return {"problem": {"name": model}, "fit": {"data": data, "time": "t", "free": free, **tables}}
    if "points" in tables:
        return {"function": {"call": lambda r0, population, policy, coverage=0: r0}} | tables
    if "function" in tables:
        return tables | {"sweep": {"r0": [2], "vaccinated": [0]}}
    if "problem" in tables:
        return tables if "solver" in tables else tables | {"solver": {"name": "wasfga" if "becodis" in text else "de"}}
    if "solver.name" in text:
        return {"problem": {"name": "sir1p"}} | tables
    examples = {"search": "search", "racing": "quickstart", "solver": "calibration"}
    name = next((example for section, example in examples.items() if section in tables), "scenarios")
    base = shipped[name]
    return base | {key: table if key == "solver" else base.get(key, {}) | table for key, table in tables.items()}


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```toml" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_each_job_in_a_page_is_a_shipped_one_or_loads(tmp_path, monkeypatch, page):
    shutil.copytree(JOBS, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__", "results"))
    monkeypatch.chdir(tmp_path)
    shipped = {job.stem: tomllib.loads(job.read_text()) for job in JOBS.glob("*.toml")}
    write(tmp_path / "my.py", "def search(cost, low, high, rng):\n    cost(low)")
    for text in blocks(f"../{page.relative_to(ROOT)}", "toml"):
        if "sirc_fit.h5" in text:
            hpcopt.run("sirc_fit.toml", overrides={"fit.intervals": "none", "fit.bootstrap": 0}, quiet=True)
        if "ministry.xlsx" in text:
            reports = pd.DataFrame(
                {"date": pd.date_range("2030-01-01", periods=20), "cases": range(10, 30), "deaths": range(20)}
            )
            reports[:10].assign(country="Guinea").to_csv("cdc.csv", index=False)
            reports[10:].to_excel("ministry.xlsx", sheet_name="Weekly", index=False)
            write(tmp_path / "population.csv", "country,population\nGuinea,1000000")
        assert tomllib.loads(text) in shipped.values() or load_job(_part_of_a_job(text, shipped)).study.total


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []
