import pytest
from commands import hpcopt_in, needs_mpi, write

from hpcopt import InputError
from hpcopt.job import load_job

GOOD = """\
# Température
[problem]
name = "sir1p"
horizon = 15

[solver]
name = "ga"
stall = 20

[sweep]
p_c = { start = 0, stop = 1, step = 0.05 }
p_m = [0.1, 0.55]

[runs]
count = 5
"""


@pytest.mark.parametrize(
    ("old", "new", "fragments"),
    [
        ("horizon = 15", "horizn = 15", ["problem.horizn = 15", "Did you mean 'horizon'"]),
        ("horizon = 15", "Horizon = 15", ["Did you mean 'horizon'"]),
        ("horizon = 15", "population = 15", ["belongs under [solver]"]),
        ("horizon = 15", 'horizon = "15"', ["problem.horizon = '15'", "a whole number"]),
        ("horizon = 15", "horizon = 15.5", ["15.5", "a whole number"]),
        ("horizon = 15", "horizon = true", ["= true"]),
        ("horizon = 15", "horizon = [10, 15]", ["move it to [sweep]"]),
        ("horizon = 15", "horizon = 900000", ["limit is 20,000"]),
        ("horizon = 15", "beta = nan", ["problem.beta = nan", "finite"]),
        ("horizon = 15", "beta = 0,5", ["line 4", "decimals with a point"]),
        ("horizon = 15", "horizon =\xa015", ["line 4", "no-break"]),
        ('"sir1p"', "sir1p", ["line 3", "in quotes"]),
        ('"sir1p"', '"sir1"', ["Did you mean 'sir1p'"]),
        ('"sir1p"', "[1]", ["unknown problem"]),
        ('"sir1p"', '"gone.py:problem"', ["no file", "gone.py"]),
        ('"sir1p"\nhorizon = 15', '"sir2p"\nmin_travel = 0.025', ["problem.min_travel", "problem.travel_yx"]),
        ('name = "ga"', 'nme = "ga"', ["solver.name is missing", "'nme'"]),
        ('"ga"', '"GA"', ["Did you mean 'ga'"]),
        ('"ga"', '"wasfga"', ["one objective"]),
        ('"ga"\nstall = 20', '"sa"\nalpha = 1', ["solver.alpha = 1", "below 1"]),
        ("[solver]", "[solvr]", ["Did you mean 'solver'"]),
        ("[solver]", "[[solver]]", ["expected a section"]),
        ("[0.1, 0.55]", "[0.1, 1.5]", ["sweep.p_m = 1.5", "at most 1"]),
        ("[0.1, 0.55]", "[]", ["sweep.p_m = []", "non-empty"]),
        ("[0.1, 0.55]", "0.1", ["sweep.p_m = 0.1", "list"]),
        ("[0.1, 0.55]", "[1, 0.5, 1.0]", ["1.0 twice"]),
        ("[0.1, 0.55]", "[0.1, nan]", ["nan", "finite"]),
        ("p_m =", "pm =", ["Did you mean 'p_m'"]),
        ("p_m =", "stall = [1]\np_m =", ["also set by solver.stall"]),
        ("p_m =", '"solver.p_c" = [1]\np_m =', ["swept twice"]),
        ("step = 0.05", "step = 0", ["sweep.p_c.step = 0", "not zero"]),
        ("step = 0.05", "step = -0.05", ["leads from 0 to 1"]),
        ("step = 0.05", "step = 1e-300", ["limit for an axis"]),
        ("step = 0.05", "stp = 0.05", ["Did you mean 'step'"]),
        ("step = 0.05", "step = 0.5, count = 3", ["either step or count"]),
        ("step = 0.05", 'count = 3, scale = "log"', ["above 0"]),
        ("count = 5", "count = 0", ["runs.count = 0"]),
        ("count = 5", "count = 100_000_000", ["limit is 200,000,000"]),
        ("count = 5", "seed = -1", ["runs.seed = -1"]),
        ("count = 5", 'inputs = ["gone.csv"]', ["gone.csv"]),
        ("count = 5", "[success]\ntolerance = -1", ["success.tolerance = -1"]),
        ("count = 5", "[racing]\nrisc = 0.1", ["Did you mean 'risk'"]),
        ("count = 5", '[function]\ncall = "f.py:f"', ["or else [function]"]),
        ("count = 5", "[points]\ncount = 5", ["ranges"]),
        ("count = 5", "[points]\ncount = 5\nranges = { beta = [1, 0] }", ["points.ranges.beta", "low under high"]),
    ],
)
def test_an_error_names_the_file_and_the_cause(tmp_path, old, new, fragments):
    assert old in GOOD
    with pytest.raises(InputError) as caught:
        load_job(write(tmp_path / "my job.toml", GOOD.replace(old, new)))
    assert [part for part in ["my job.toml", *fragments] if part not in str(caught.value)] == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_however_the_file_was_saved(tmp_path, encoding, newline):
    (tmp_path / "saved.toml").write_text(GOOD, encoding=encoding, newline=newline)
    assert load_job(tmp_path / "saved.toml").study.layout == load_job(write(tmp_path / "clean.toml", GOOD)).study.layout


def test_a_guessed_code_page_is_trusted_only_for_comments(tmp_path):
    (tmp_path / "job.toml").write_text("# Эпидемия гриппа\n" + GOOD.partition("\n")[2], encoding="cp1251")
    assert load_job(tmp_path / "job.toml").study.points == 42
    (tmp_path / "job.toml").write_text('[function]\nplace = "# Эпидемия гриппа"', encoding="cp1251")
    with pytest.raises(InputError, match="line 2 may be misread"):
        load_job(tmp_path / "job.toml")


@needs_mpi
@pytest.mark.parametrize(
    ("arguments", "fragment"),
    [
        (["job.toml", "--set", "solver.stal=3"], "'stall'"),
        (["gone.toml"], "gone.toml"),
        (["job.toml", "--nope"], "--nope"),
    ],
)
def test_an_error_is_printed_once_however_many_ranks_run(tmp_path, arguments, fragment):
    write(tmp_path / "job.toml", GOOD)
    finished = hpcopt_in(tmp_path, "run", *arguments, ranks=3, expect=2)
    assert (finished.stdout + finished.stderr).count(fragment) == 1
    assert "Traceback" not in finished.stderr
    assert not (tmp_path / "results").exists()
