"""Vector states and controls, and parameters that are vectors, matrices and series."""

import math
import textwrap

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, assert_same_results, hpcopt_in, needs_mpi
from many_runs import Case
from scipy.integrate import solve_ivp

import hpcopt
from benchmarks.models import controls
from hpcopt import InputError
from hpcopt.compiler import cache
from hpcopt.simulation.controlled import ControlledSimulator

THREE = controls.age_model(3)


def test_vectors_give_the_bits_of_the_equations_written_out():
    whole, apart = Case(THREE), Case(controls.written_out(3))
    rows = np.random.default_rng(0).uniform(0, 0.05, (45, 39))
    expected = apart.objective.costs(rows).tolist()
    for count in (1, 7, 16, 23, 45):
        assert whole.objective.costs(rows[:count]).tolist() == expected[:count]
    assert whole.cost(rows[0]) == expected[0]


def test_other_values_of_the_same_shape_compile_nothing():
    first, built = hpcopt.cost(THREE), len(cache._built)
    other = hpcopt.cost(THREE, contacts=np.full((3, 3), 4), weights=[1, 2, 3])
    assert (other > 2 * first, len(cache._built)) == (True, built)


def test_controls_are_given_whole_or_by_entry():
    rows = np.linspace(0, 0.05, 39).reshape(3, 13)
    assert hpcopt.cost(THREE, rows) == hpcopt.cost(THREE, {"v": rows}) != hpcopt.cost(THREE, {"v": rows[::-1]})
    assert hpcopt.cost(THREE, {"v": 0.01, "v[2]": 0.03}) == hpcopt.cost(THREE, {"v": [0.01, 0.01, 0.03]})
    assert hpcopt.trajectory(THREE).state.values.tolist() == ["S[0]", "S[1]", "S[2]", "I[0]", "I[1]", "I[2]"]
    with pytest.raises(InputError, match=r"has the shape \(13,\): expected one number, or the shape \(3,\)"):
        hpcopt.cost(THREE, {"v": rows[0]})


def weather(state, control, p, t):
    (mosquitoes,), (spray,) = state, control
    season = 1 + 0.3 * np.sin(2 * np.pi * t / 30) + math.tanh(mosquitoes) + math.atan(spray) + 0.1 * (t % 7)
    growth = np.interp(t, p.days, p.rain) * season + np.interp(mosquitoes, [0, 1, 5], [1, 0.5, 0])
    return (0.1 * growth - mosquitoes**1.2 * (0.2 + math.cos(spray) * spray),), mosquitoes + p.price[
        int(t / 10)
    ] * spray


RAIN = {"days": [0, 4, 11, 30], "rain": [1, 3, 0.5, 2], "price": [1, 2, 3, 4], "duration": 30, "substeps": 300}
WEATHER = hpcopt.ContinuousModel(weather, states={"M": 1}, controls={"spray": (0, 1)}, parameters=RAIN)


@pytest.mark.filterwarnings("ignore:the steps in time")
def test_seasons_and_series_agree_with_scipy_and_may_have_another_length():
    for given in ({}, {"days": [0, 30], "rain": [2, 0]}):
        p = WEATHER.arguments(Case(WEATHER, **given).values)

        def rates(t, y, p=p):
            (slope,), cost = weather(y[:1], [0.3], p, t)
            return slope, cost

        expected = solve_ivp(rates, (0, 30), [1, 0], rtol=1e-9, atol=1e-12).y[1, -1]
        assert hpcopt.cost(WEATHER, 0.3, **given) == pytest.approx(expected, rel=3e-4)
    with pytest.raises(InputError, match=r"IndexError.*\n.*line \d+\n.*p.price"):
        hpcopt.cost(WEATHER, duration=45)


def test_every_model_is_traced_that_can_be_and_any_other_is_one_opaque_call():
    def calls(cost):
        model = hpcopt.DiscreteModel(lambda x, u, p, t: (x, cost(u[0], t)), states={"x": 1}, controls={"u": (0, 1)})
        return len(ControlledSimulator.of(model, model.defaults()).system.rates.opaque_calls)

    plain = [lambda u, t: 0.97**t * u**2, lambda u, t: math.exp(u) * u**0.5]
    others = [lambda u, t: u**0.8, lambda u, t: math.cos(t), lambda u, t: np.interp(u, [0, 1], [2, 3])]
    assert list(map(calls, plain + others)) == [0] * 5
    assert calls(lambda u, t: sum([u / k for k in range(1, t + 2)])) == 1


@pytest.mark.filterwarnings("error:.*runs interpreted")
def test_a_plain_function_takes_arrays_too():
    problem = hpcopt.CostFunction(
        lambda x, p: np.sum((p.matrix @ x - p.target) ** 2),
        [(-9, 9)] * 2,
        parameters={"matrix": np.eye(2), "target": [1, 2]},
    )
    found = hpcopt.solve(problem, "lbfgs", matrix=[[1, 1], [0, 2], [1, 0]], target=[5, 6, 2])
    np.testing.assert_allclose(found.controls, [2, 3], atol=1e-6)


def spreading(state, p):
    s, i = state
    infections = p.susceptibility * s * (p.contacts @ i)
    return -infections, infections - i / p.days


def test_a_fit_finds_the_entries_of_a_vector_and_passes_them_on(tmp_path):
    model = hpcopt.ContinuousModel(
        spreading,
        states={"S": lambda p: 1 - p.seeds, "I": "seeds"},
        parameters={"susceptibility": [0.1, 0.1], "contacts": np.eye(2), "seeds": [0.01, 0], "days": 5, "duration": 40},
        outputs={"all": lambda state, p: state[1].sum()},
        derived={"ratio": lambda p: p.susceptibility[1] / p.susceptibility[0]},
    )
    contacts = [[5, 2], [1, 3]]
    truth = hpcopt.trajectory(model, susceptibility=[0.08, 0.15], contacts=contacts, days=4, samples=21)
    noise = np.random.default_rng(0).normal(0, 1e-4, (2, 21))
    synthetic = pd.DataFrame(
        {"t": truth.time, "young": truth.sel(state="I[0]") + noise[0], "all": truth[-1] + noise[1]}
    )
    found = hpcopt.fit(
        model, synthetic, time="t", free={"susceptibility": (0.01, 1), "days": (1, 10)},
        parameters={"contacts": contacts}, observe={"young": "I[0]", "all": "all"}, bootstrap=0, intervals="none",
        starts=8, store=tmp_path / "fit.h5",
    ).values  # fmt: skip
    expected = {"susceptibility[0]": 0.08, "susceptibility[1]": 0.15, "days": 4, "ratio": 0.15 / 0.08}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=5e-3)
    np.testing.assert_allclose(hpcopt.trajectory(model, samples=21, **{"from": tmp_path / "fit.h5"}), truth, atol=1e-3)


@needs_mpi
def test_a_sweep_over_matrices_goes_by_their_numbers(tmp_path):
    job, brief = hpcopt.example("age_groups", tmp_path), ["--set", "sweep.supply=[0.02, 0.04]"]
    said = hpcopt_in(tmp_path, "run", job, *brief, "-o", "ranks.h5", ranks=2).stderr
    assert "took 4 × 4 numbers from rows 2 to 5 of synthetic_contacts_term.csv" in said
    overrides, file = {"sweep.supply": [0.02, 0.04]}, tmp_path / "synthetic_contacts_term.csv"
    hpcopt.run(job, tmp_path / "alone.h5", overrides=overrides, quiet=True)
    assert_same_results(tmp_path / "alone.h5", tmp_path / "ranks.h5")
    matrix = pd.read_csv(ROOT / "jobs" / file.name, index_col=0).values
    listed = hpcopt.run(
        job, tmp_path / "listed.h5", overrides=overrides | {"sweep.contacts": [matrix, 2 * matrix]}, quiet=True
    )
    by_file = hpcopt.load(tmp_path / "alone.h5").sel(contacts=file.name)
    np.testing.assert_array_equal(hpcopt.load(listed.store).cost[0], by_file.cost)
    assert by_file.best_controls.sum("control").max("step").values == pytest.approx([0.02, 0.04], rel=1e-4)
    file.write_text(file.read_text().replace("9.5", "9.6"))
    with pytest.raises(InputError, match=r"different job: the numbers of problem.contacts in synthetic_contacts_term"):
        hpcopt.run(job, tmp_path / "alone.h5", overrides=overrides)


MODEL = """
    import numpy as np, hpcopt
    def rates(state, control, p):
        s, i = state
        infections = {infections}
        return {returned}, control[0].sum()
    problem = hpcopt.ContinuousModel(rates, states={{"S": np.ones({size}), "I": "seeds"}}, controls={{"v": {bounds}}},
        parameters={{"contacts": np.ones(({size}, {size})), "seeds": np.ones({size})}})
"""
RIGHT = {
    "infections": "s * (p.contacts @ i)",
    "returned": "(-infections, infections)",
    "size": 3,
    "bounds": "(0, [1, 1])",
}


@pytest.mark.parametrize(
    ("change", "given", "message", "line"),
    [
        ({"infections": "s * (p.contacts[:2] @ i)"}, {}, "could not be broadcast", 5),
        ({"returned": "(-infections.sum(), infections)"}, {}, "one number for S, which has 3 numbers", 6),
        ({"returned": "(s, np.outer(s, i))"}, {}, "3 × 3 numbers for I, which has 3 numbers", 6),
        ({"infections": "s * i[3]"}, {}, "IndexError", 5),
        ({"infections": "s * np.sort(i)"}, {}, "cannot be compiled with vectors: it uses sort", 5),
        ({"size": 150}, {}, "more than 20,000 operations", 5),
        ({"size": 300}, {}, "600 entries; the limit is 500", 7),
        ({"bounds": "([0, 0, 0], [1, 1])"}, {}, "has both 2 numbers and 3 numbers", 7),
        ({}, {"contacts": np.ones((4, 4))}, "mismatch in its core dimension", 5),
        ({}, {"seeds": [1, 2]}, "I has 3 numbers, but problem.seeds gives 2 numbers", 7),
        ({}, {"contacts": [1, 2, 3]}, "expected a list of equally long lists", None),
        ({}, {"seeds": [1, 2, np.nan]}, "each a finite number", None),
    ],
)
def test_shapes_and_sizes_are_refused_with_their_line(tmp_path, change, given, message, line):
    (tmp_path / "model.py").write_text(textwrap.dedent(MODEL).format(**RIGHT | change))
    with pytest.raises(InputError, match=message) as raised:
        hpcopt.solve(str(tmp_path / "model.py"), "lbfgs", **given)
    assert line is None or f'model.py", line {line}' in str(raised.value)
