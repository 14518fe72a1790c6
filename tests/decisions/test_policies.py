"""One control for all draws or replicates, against scipy and exact values. All draws are synthetic."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import assert_same_results, hpcopt_in
from in_process import fill
from scipy import integrate, stats

import hpcopt
from benchmarks.models import decisions, posteriors
from hpcopt import analysis
from hpcopt.job import load_job
from hpcopt.stepping import ensembles
from hpcopt.tasks.base import section

# The stock must end at 1 or more. It ends at gain * u, so the least u is 1 over a quantile of the gain.
STOCK = hpcopt.DiscreteModel(
    lambda y, u, p: ((y[0] + p.gain * u[0],), p.price * u[0]),
    states={"y": "start"},
    controls={"u": (0, "most")},
    parameters={"gain": hpcopt.Parameter(1, above=0), "price": 1, "start": 0, "most": 4, "horizon": 2, "resolution": 0},
    final_constraints=lambda y, p: 1 - y[0],
)
GAINS = np.random.default_rng(0).lognormal(0, 0.3, 4200)


def job_of(folder, model, columns, draws, solver="lbfgs", **problem):
    pd.DataFrame(columns).to_csv(folder / "draws.csv", index=False)
    problem = {"name": model, "from": {"file": str(folder / "draws.csv"), "draws": draws}, **problem}
    return {"problem": problem, "solver": solver if isinstance(solver, dict) else {"name": solver}}


def solved(tables, store):
    assert not fill(tables, store).failed
    return xr.load_dataset(store, engine="h5netcdf"), analysis.summary(store)


def by_scipy(name, controls, draws):
    """Return whether the cap holds in each draw, and each one's cost."""
    model, beta, gamma = getattr(decisions, name), draws["beta"], draws["gamma"]
    values, groups = model.defaults(), len(controls)
    knots = np.linspace(0, values["duration"], controls.shape[1])

    def rates(t, y):
        (s, i), u = y[: -len(beta)].reshape(2, groups, -1), np.array([np.interp(t, knots, one) for one in controls])
        if name == "flu":
            new, vaccinated, cost = beta * (1 - u) * s * i / 763, 0, np.full(len(beta), u[0])
        else:
            new, vaccinated = beta * s * (values["contacts"].array @ i), u[:, None] * s
            cost = values["harm"].array @ i + 1000 * u @ u
        return np.concatenate([(-new - vaccinated).ravel(), (new - gamma * i).ravel(), cost])

    start = np.append(np.repeat(model.initial_state(values), len(beta)), np.zeros(len(beta)))
    times = np.linspace(0, knots[-1], 301)
    path = integrate.solve_ivp(rates, (0, knots[-1]), start, t_eval=times, rtol=1e-7, atol=1e-10, max_step=knots[1]).y
    ill = path[: -len(beta)].reshape(2, groups, len(beta), -1)[1]
    loads = ill[0] / 150 if name == "flu" else np.tensordot(values["beds"].array, ill, 1) / 0.04
    return loads.max(axis=1) <= 1, path[-len(beta) :, -1]


@pytest.mark.parametrize("name", ["flu", "ages"])
def test_scipy_finds_the_assurance_met_on_fresh_draws(tmp_path, name):
    tables = job_of(tmp_path, getattr(decisions, name), decisions.draws_of(name, 4200), 200)
    found, lines = solved(tables | {"sweep": {"assurance": [0.8, 0.95, 1]}}, tmp_path / "a.h5")
    fresh, costs = decisions.draws_of(name, 6000, seed=2), []
    for assurance in (0.8, 0.95, 1):
        at = found.sel(assurance=assurance)
        holds, cost = by_scipy(name, at.best_controls.values, fresh)
        assert holds.mean() == pytest.approx(assurance, abs=0.03)
        assert at.assured_lower < at.assured == pytest.approx(holds.mean(), abs=0.03)
        assert at.policy_cost[0] == pytest.approx(cost.mean(), rel=0.01)
        costs.append(cost.mean())
    assert costs[0] < costs[1] < 0.9 * costs[2]
    holds, cost = by_scipy(name, at.policy_controls.values[1], fresh)
    assert 0.4 < at.policy_broken[1] == pytest.approx(1 - holds.mean(), abs=0.04)
    assert at.policy_cost[1] == pytest.approx(cost.mean(), rel=0.01)
    assert any("cost of the policy for the best fit" in line for line in lines)


def test_the_school_influenza_goes_from_its_posterior_to_a_policy(tmp_path, data_folder):
    fit, again = (hpcopt.run(posteriors.job_of("flu", k), tmp_path / f"{k}.h5", quiet=True).store for k in (1, 2))
    problem = {"name": decisions.flu, "from": {"file": str(fit), "draws": 200}}
    found, _ = solved({"problem": problem, "solver": {"name": "lbfgs"}, "runs": {"count": 4}}, tmp_path / "a.h5")
    fresh = {name: analysis.draws(again)[name].values.ravel()[::4] for name in ("beta", "gamma")}
    robust, plain = (by_scipy("flu", controls, fresh)[0].mean() for controls in found.policy_controls.values)
    assert robust == pytest.approx(0.95, abs=0.03)
    assert plain < 0.5


@pytest.mark.parametrize("shares_a_tape", [False, True])
def test_the_gradient_over_draws_is_exact(tmp_path, monkeypatch, shares_a_tape):
    monkeypatch.setattr(ensembles, "_MOST_TAPE_ROWS", 0 if shares_a_tape else 10**6)
    job = load_job(job_of(tmp_path, decisions.ages, decisions.draws_of("ages", 60), 21))
    objective = job.task.guarded.objective(section(job.study.fixed, "problem"))
    lanes = objective.ensemble.holding(np.arange(21), np.arange(5, 15)).rows.args[0]
    rng = np.random.default_rng(0)
    x, direction = rng.uniform(0, 0.02, (2, objective.variables.size))
    weights = np.append(1, rng.random(len(ensembles.joined(lanes, x)) - 1) < 0.02)
    gradient = np.zeros(8 * len(x))
    ensembles._adjoint(x, x, lanes, np.repeat(weights * 1.0, 8), x, gradient)
    above, below = (weights @ ensembles.joined(lanes, x + side * 1e-5 * direction) for side in (1, -1))
    assert gradient[::8] @ direction == pytest.approx((above - below) / 2e-5, rel=1e-7)


@pytest.mark.parametrize(
    "solver",
    [
        *({"name": name} for name in ("lbfgs", "cmaes", "de", "ga")),
        {"name": "sa", "alpha": 0.8},
        {"name": "ce", "polish": "lbfgs"},
    ],
    ids=str,
)
def test_any_solver_finds_the_quantile_that_the_draws_ask_for(tmp_path, solver):
    prices, is_stepped = np.random.default_rng(4).uniform(1, 2, len(GAINS)), solver["name"] in ("sa", "ga")
    columns = {"gain": GAINS, "price": prices}
    tables = job_of(tmp_path, STOCK, columns, 100, solver, assurance=0.9, resolution=0.001 * is_stepped)
    found, lines = solved(tables, tmp_path / "a.h5")
    # Ten of the first hundred may fail, and of the reserve's 2,000 one standard error fewer than 200.
    least = 1 / min(np.sort(GAINS[:100])[10], np.sort(GAINS[100:2100])[186])
    assert least > 1 / np.sort(GAINS[:100])[10]
    (u,) = found.best_controls.values.ravel()
    assert least - 1e-4 < u < least * (1.02 if is_stepped else 1.001)
    assert found.best_cost == pytest.approx(u * prices[:100].mean())
    holds = GAINS[2100:4100] * u >= 1 - 1e-5
    assert found.assured == holds.mean()
    assert found.assured_lower == pytest.approx(stats.binomtest(int(holds.sum()), 2000).proportion_ci().low)
    assert any(line.strip().startswith("breaks final constraint in") for line in lines)
    assert not any(line.startswith("Warning") for line in lines if "tolerance" not in line)


def test_entries_of_arrays_and_initial_states_are_drawn(tmp_path):
    model = hpcopt.DiscreteModel(
        lambda y, u, p: ((y[0] + p.gains[1] * u[0],), (y[0] + p.gains[1] * u[0] - p.gains[0]) ** 2),
        states={"y": lambda p: 2 * p.start},
        controls={"u": (0, 9)},
        parameters={"gains": [5, 1], "start": 0, "horizon": 2, "resolution": 0},
    )
    gains, starts = GAINS[:30], GAINS[30:60]
    columns = {"gains.1": 0 * gains + 5, "gains.2": gains, "start": starts, "lp__": gains}
    found, _ = solved(job_of(tmp_path, model, columns, 30), tmp_path / "a.h5")
    assert found.best_controls.item() == pytest.approx(gains @ (5 - 2 * starts) / (gains @ gains), rel=1e-6)


def test_a_shortfall_on_unseen_draws_is_said_first(tmp_path):
    gains = GAINS[:139].copy()
    gains[101::4] = 0.2
    found, lines = solved(job_of(tmp_path, STOCK, {"gain": gains}, 100), tmp_path / "a.h5")
    assert found.assured < 0.8
    assert lines[0].startswith("Warning: the policy falls short of assurance = 0.95")


def test_an_assurance_out_of_reach_is_said_first(tmp_path):
    tables = job_of(tmp_path, STOCK, {"gain": GAINS}, 100, most=1.2) | {"sweep": {"assurance": [0.5, 0.95]}}
    found, lines = solved(tables, tmp_path / "a.h5")
    assert found.best_feasible.values.tolist() == [1, 0]
    assert lines[0].startswith("Warning: no policy was found at assurance=0.95 whose constraints hold")
    with pytest.warns(UserWarning, match="no policy was found whose|took 100") as caught:
        hpcopt.solve(STOCK, "lbfgs", most=1.2, assurance=0.9, parameters={"from": tables["problem"]["from"]})
    assert "assurance = 0.9." in str(caught[-1].message)


@pytest.mark.parametrize(
    ("columns", "draws", "message"),
    [
        ({"gain": GAINS}, 19, "draws = 19 is too few: assurance = 0.95 needs at least 20"),
        ({"gain": GAINS[:200]}, 200, "has 200 draws, and the search takes 200"),
        ({"gain": GAINS[:200]}, 201, "has only 200"),
        ({"gain": GAINS, "colour": GAINS}, 50, "the column 'colour' is not a parameter"),
        ({"gain": GAINS, "prise": GAINS, "lp__": GAINS}, 50, "'prise' is not a parameter.*Did you mean 'price'"),
        ({"gain": [1, 2, -1, 3]}, 2, "in row 4 of .*, gain = -1.0: expected a finite number, above 0"),
        ({"gain": GAINS, "horizon": 2}, 50, "draws of horizon, which must be the same for all"),
        ({"most": GAINS}, 50, "bounds of a control vary with the draws"),
    ],
)
def test_bad_draws_are_named(tmp_path, columns, draws, message):
    with pytest.raises(hpcopt.InputError, match=message):
        load_job(job_of(tmp_path, STOCK, columns, draws)).prepare()


def test_a_random_step_is_searched_over_its_replicates(tmp_path):
    model = hpcopt.DiscreteModel(
        lambda y, u, p, t, rng: ((y[0] + u[0] + rng.normal(0, 0.1),), u[0] ** 2),
        states={"y": 0},
        controls={"u": (0, 2)},
        parameters={"horizon": 3, "resolution": 0},
        path_constraints=lambda y, u, p: y[0] - 9,
        final_constraints=lambda y, p: 1 - y[0],
    )
    tables = {"problem": {"name": model, "replicates": 500}, "solver": {"name": "cmaes"}}
    assert any("rugged" in note for note in load_job(tables).notes)
    found, _ = solved(tables, tmp_path / "a.h5")
    (controls,) = found.best_controls.values
    assert controls[0] == pytest.approx(controls[1], abs=1e-3)
    exact = stats.norm.sf(1, controls.sum(), 0.1 * np.sqrt(2))
    assert 0.94 < exact < 0.975
    assert found.assured == pytest.approx(exact, abs=0.015)
    assert found.policy_cost[1] == pytest.approx(0.5, rel=1e-3)
    assert found.policy_broken_each.values == pytest.approx(np.array([[0, 1 - exact], [0, 0.5]]), abs=0.03)


@pytest.mark.parametrize("method", ["binomial", "gillespie"])
def test_flows_are_searched_over_draws_and_chance_together(tmp_path, method):
    model = hpcopt.CompartmentModel(
        {"cure": ("X", None, lambda x, p: p.gain * x.u * x.X)},
        states={"X": 20},
        controls={"u": (0, 9)},
        cost=lambda x: x.u**2,
        parameters={"gain": 1, "duration": 1, "knots": 2, "dt": 0.02},
        final_constraints=lambda x, p: x.X - 2,
    )
    solver = {"name": "cmaes", "max_evaluations": 4000}
    found, _ = solved(job_of(tmp_path, model, {"gain": GAINS}, 200, solver, method=method), tmp_path / "a.h5")
    exact = stats.binom.cdf(2, 20, np.exp(-GAINS * found.best_controls.values.mean())).mean()
    assert exact == pytest.approx(0.95, abs=0.03)
    assert found.assured == pytest.approx(exact, abs=0.02)


def test_the_tutorial_gives_the_same_on_any_ranks_and_compiles_nothing_for_more_draws(tmp_path):
    for name in ("fit", "policy", "scenarios"):
        hpcopt.example(f"beds_{name}", tmp_path)
        hpcopt_in(tmp_path, "run", f"beds_{name}.toml")
    for name in ("policy", "scenarios"):
        hpcopt_in(tmp_path, "run", f"beds_{name}.toml", "-o", f"{name}.h5", ranks=3)
        assert_same_results(tmp_path / f"{name}.h5", tmp_path / f"results/beds_{name}.h5")
    more = hpcopt_in(tmp_path, "run", "beds_policy.toml", "-o", "more.h5", "--set", "problem.from.draws=500")
    assert "took 500" in more.stdout + more.stderr
    assert "Compiling" not in more.stdout + more.stderr
    assert (
        "bit for bit"
        in hpcopt_in(tmp_path, "replay", "beds_scenarios.toml", "--at", "policy=robust", "--run", "7").stdout
    )
