"""A user's solver as a plain function: swept, measured and raced like a built-in one."""

import numpy as np
import pytest
from commands import assert_same_results, hpcopt_in, needs_mpi, write
from scipy.optimize import minimize

import hpcopt
from hpcopt import InputError, analysis

SEGMENT = hpcopt.CostFunction(lambda x: x[0], [(0, 1)], best_known=0)
SQUARE = hpcopt.CostFunction(lambda x: (x[0] - 0.5) ** 2 + x[1] ** 2, [(-1, 1), (-1, 1)])


def sample(cost, low, high, rng, draws=10):
    cost(rng.uniform(low, high, (draws, len(low))))


def sampling_job(**more):
    """A run hits with probability 1 - 0.99 ** draws."""
    return {
        "problem": {"name": SEGMENT},
        "solver": {"name": sample},
        "sweep": {"draws": [10, 100, 1000]},
        "runs": {"count": 400, "targets": [0.01]},
        "success": {"tolerance": 0.01},
    } | more


def test_hit_rates_and_run_lengths_are_those_of_theory(tmp_path):
    store = hpcopt.run(sampling_job(), tmp_path / "sampling.h5", quiet=True).store
    rates, theory = analysis.hit_rate(store, confidence=0.999), 1 - 0.99 ** np.array([10, 100, 1000])
    assert ((rates.lower <= theory) & (theory <= rates.upper)).all()
    budgets = np.array([5, 50, 200])
    np.testing.assert_allclose(analysis.ecdf(store, budgets).sel(draws=1000), 1 - 0.99**budgets, atol=0.07)
    np.testing.assert_allclose(analysis.ert(store).ert.sel(draws=[100, 1000]), 100, rtol=0.2)
    assert analysis.recommend(store).choices[0].cheapest == {"draws": 1000}


def test_its_settings_are_raced(tmp_path):
    store = hpcopt.run(sampling_job(racing={}), tmp_path / "race.h5", quiet=True).store
    runs = analysis.hit_rate(store).runs.values
    assert runs[0] == 16 <= runs[1] < 100 < runs[2]


def test_a_function_that_returns_a_cost_is_raced(tmp_path):
    def trial(draws, rng):
        return {"cost": rng.random(draws).min(), "evaluations": draws}

    job = {"function": {"call": trial}, "sweep": {"draws": [10, 1000]}, "runs": {"count": 400}, "racing": {}}
    job["success"] = {"reference": 0, "tolerance": 0.01}
    store = hpcopt.run(job, tmp_path / "race.h5", quiet=True).store
    assert analysis.hit_rate(store).runs.values.tolist() == [16, 400]
    with pytest.raises(InputError, match="under the key 'cost'"):
        hpcopt.run(job | {"function": {"call": lambda draws: 1.0}}, tmp_path / "plain.h5", quiet=True)


@needs_mpi
def test_a_script_that_uses_the_global_generator_gives_distinct_runs_on_any_ranks(tmp_path):
    write(
        tmp_path / "old.py",
        """
        import numpy as np

        np.random.seed(0)

        def search(cost, low, high, rng, reach=1.0):
            while True:
                try:
                    cost(reach * np.random.uniform(low, high))
                except Exception:
                    pass
        """,
    )
    job = '[problem]\nname = "sirc"\n[solver]\nname = "old.py"\nmax_evaluations = 20\n[sweep]\nreach = [0.5, 1]\n'
    write(tmp_path / "job.toml", job + "[runs]\ncount = 20")
    for ranks in (None, 3):
        hpcopt_in(tmp_path, "run", "job.toml", "-o", f"{ranks}.h5", ranks=ranks)
    assert_same_results(tmp_path / "None.h5", tmp_path / "3.h5")
    results = hpcopt.load(tmp_path / "3.h5")
    assert (len(np.unique(results.cost)), np.unique(results.evaluations).tolist()) == (40, [20])
    write(tmp_path / "old.py", (tmp_path / "old.py").read_text().replace("reach *", "reach**2 *"))
    assert "a different job" in hpcopt_in(tmp_path, "run", "job.toml", "-o", "3.h5", expect=2).stderr


def test_a_call_into_scipy_with_any_keywords_and_a_guess():
    def search(cost, low, high, rng, guess=None, **options):
        start = rng.uniform(low, high) if guess is None else guess
        seen.append(start.tolist())
        return minimize(cost, start, method="Nelder-Mead", options=options)

    seen = []
    found = hpcopt.solve(SQUARE, search, guess=[0.9, 0.9], xatol=1e-9, fatol=1e-18)
    assert (found.cost < 1e-16, found.status, seen[-1]) == (True, "converged", [0.9, 0.9])
    assert hpcopt.solve(SQUARE, search, maxfev=9).evaluations == 9


def test_a_candidate_outside_the_bounds_is_moved_inside():
    found = hpcopt.solve(SEGMENT, lambda cost, low, high, rng: cost([-5.0]))
    assert (found.cost, found.controls.tolist()) == (0, [0])


FAULTY = """
def raises(cost, low, high, rng):
    return cost(low) / 0 // {}["key"]

def idle(cost, low, high, rng, speed=1):
    pass

def short(cost):
    pass

def needy(cost, low, high, rng, speed):
    pass

def misshapen(cost, low, high, rng):
    cost([[0.0, 0.0, 0.0]])
"""


@pytest.mark.parametrize(
    ("name", "settings", "fragments"),
    [
        ("raises", {}, ["raised ZeroDivisionError", "line 2"]),
        ("idle", {}, ["without calling cost", "line 4"]),
        ("idle", {"sped": 2}, ["Did you mean 'speed'", "line 4"]),
        ("short", {}, ["(cost, low, high, rng)", "line 7"]),
        ("needy", {}, ["needs a value for 'speed'", "line 10"]),
        ("misshapen", {}, ["shape (1, 3)", "line 14"]),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, name, settings, fragments):
    file = write(tmp_path / "faulty.py", FAULTY)
    with pytest.raises(InputError) as caught:
        hpcopt.solve(SQUARE, f"{file}:{name}", **settings)
    assert [part for part in ["faulty.py", *fragments] if part not in str(caught.value)] == []


def test_a_solver_that_raises_at_some_settings_fails_only_those_runs(tmp_path):
    write(tmp_path / "pick.py", "def search(cost, low, high, rng, n=1):\n    cost(low + 0 / n)")
    write(tmp_path / "job.toml", '[problem]\nname = "sir1p"\n[solver]\nname = "pick.py"\n[sweep]\nn = [0, 1]')
    hpcopt_in(tmp_path, "run", "job.toml", expect=1)
    assert hpcopt.load(tmp_path / "results/job.h5").status.values.ravel().tolist() == [2, 1]
    said = hpcopt_in(tmp_path, "status", "results/job.h5").stdout
    assert "ZeroDivisionError" in said
    assert "line 2" in said


def test_a_fault_of_the_model_is_not_hidden_by_a_solver_that_catches_it():
    def cost(x):
        if x[0] > 0.95:
            raise ValueError("too much")
        return x[0]

    def forgiving(cost, low, high, rng):
        for x in (low, high):
            try:
                cost(x)
            except ValueError:
                continue

    with pytest.raises(ValueError, match="too much"):
        hpcopt.solve(hpcopt.CostFunction(cost, [(0, 1)]), forgiving)
