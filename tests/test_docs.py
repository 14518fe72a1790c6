import contextlib
import io
import re
import shlex
import sys
import warnings

import pytest
from commands import JOBS, ROOT, hpcopt_in

import hpcopt

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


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
    (model, notebook), job = blocks("fitting.md", "python"), blocks("fitting.md", "toml")[0]
    assert (model, job) == ((JOBS / "seir_fit.py").read_text(), (JOBS / "fit.toml").read_text())
    assert sum(bool(line.strip()) and line[0] != "#" for line in (model + job).splitlines()) < 25
    hpcopt_in(tmp_path, "example", "fit")
    for line in blocks("fitting.md", "sh")[0].splitlines():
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
    (model, *snippets), names = blocks("stochastic.md", "python"), ("outbreaks", "major_outbreak", "stochastic_fit")
    assert model == (JOBS / "sir.py").read_text()
    assert blocks("stochastic.md", "toml") == [hpcopt.example(name).read_text() for name in names]
    outputs = [hpcopt_in(tmp_path, *shlex.split(line)[1:]) for line in blocks("stochastic.md", "sh")[0].splitlines()]
    assert "Early extinction: 40." in outputs[0].stdout
    assert "inf" not in script("\n".join(snippets))


def test_the_page_on_decisions_runs_as_printed(tmp_path):
    (model,), jobs = blocks("decisions.md", "python"), blocks("decisions.md", "toml")
    assert jobs == [hpcopt.example(f"beds_{name}", tmp_path).read_text() for name in ("fit", "policy", "scenarios")]
    assert model == (JOBS / "beds.py").read_text()
    assert sum(bool(line.strip()) and line[0] != "#" for line in "".join([model, *jobs]).splitlines()) < 40
    lines = "".join(blocks("decisions.md", "sh")).splitlines()
    outputs = [hpcopt_in(tmp_path, *shlex.split(line)[1:]).stdout for line in lines]
    assert "of 2,000 draws that the search did not see" in outputs[1]
    assert "The robust policy" in (tmp_path / "results/beds_policy.html").read_text("utf-8")
    assert "final[C]" in (tmp_path / "results/beds_scenarios.csv").read_text("utf-8")


def test_the_page_on_sbml_runs_as_printed(tmp_path):
    assert blocks("sbml.md", "toml") == [hpcopt.example(name, tmp_path).read_text() for name in ("petab", "sbml")]
    for line in blocks("sbml.md", "sh")[0].splitlines():
        hpcopt_in(tmp_path, *shlex.split(line)[1:])
    assert (tmp_path / "estimates.tsv").read_text().startswith("parameterId\t")


def test_the_page_on_searches_shows_the_shipped_jobs():
    assert blocks("search.md", "toml") == [(JOBS / name).read_text() for name in ("search.toml", "tuning.toml")]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []
