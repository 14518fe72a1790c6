"""A model means what Python and numpy mean, whichever compiler takes it, or else it is refused."""

import math
import shutil
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import random_programs
from commands import ROOT

import hpcopt
from hpcopt.compiler.kernel import kernel
from hpcopt.errors import Halt
from hpcopt.job import load_job
from hpcopt.kernels import maths
from hpcopt.store.writer import Writer

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_random_functions_compile_to_what_numpy_gives():
    compared, refused, differences = random_programs.compare(range(120))
    assert not differences, differences[0]
    assert compared >= 110 > 2 >= len(refused)


def test_known_pitfalls_compile_to_what_numpy_gives():
    bodies = [
        "return [*((x > 0) + (y.mean() > 0)), (x > 0) @ (y > 0), np.dot(x > 0, y > 0), *np.diff(x > 0)]",
        "return [(a > 0) + (b > 0), (x[0] > 0) + (x[1] > 0), np.sum([x[0] > 0, x[1] > 0]), ~(a > 0 * x[0])]",
        "u = np.zeros(3); np.add.at(u, [0, 0, 2], WEIGHTS); np.add.at(u, [1, 1], a); return u",
        "u = np.zeros_like(COUNTS); u[:] = np.fmin(np.fmax(x, -9), 9); u[0] = 2.5; return u",
        "u = np.asarray(x, dtype=float); u *= 2; return x",
        "return [isinstance(a, float), isinstance(x[0], float), isinstance(n, int), type(a) is float]",
        "return [guarded_ratio(a, b), guarded_root(a)]",
        "return np.interp(x, [5, 0, 2], [1, 3, -2], period=4)",
        "return [*np.select([x > 1, x > 0], [y, 2], a), *np.divide(x, y, out=np.ones(3), where=y > 0)]",
        "return [np.std(x), x.std(ddof=1), np.std([a, b]), x.var(), *np.outer(x, y).mean(axis=1)]",
        "return [*np.linspace(0, a, 3), np.average(x, weights=WEIGHTS), np.sum(a), *np.add.reduceat(x, [0, 2])]",
        "u, v = np.zeros(2, object), np.empty(2, object); u[0] = v[:] = a; return [*u, *v, *np.full(2, b, object)]",
        "return [40 % 2**k, 2**-k, 10 ** (n + 20) / 1e20]",
    ]
    functions = [random_programs.function_of(f"def f(x, y, a, b, n, k): {body}") for body in bodies]
    rows = random_programs.random_inputs(1)
    compiled = random_programs.compiled_values(list(map(random_programs.program_of, functions)), rows)
    for body, function, found in zip(bodies, functions, compiled, strict=True):
        np.testing.assert_allclose(found, random_programs.by_numpy(function, rows), rtol=1e-14, err_msg=body)


@kernel
def powers(bases, exponents):
    found = np.empty(len(bases))
    for at in range(len(bases)):
        found[at] = maths.power(bases[at], exponents[at])
    return found


def test_a_power_that_a_float_can_hold_is_exact():
    pairs = [(Fraction(top, 4), n) for top in range(-200, 200) for n in range(54) if abs(top) ** n < 2**53]
    pairs += [(Fraction(2), n) for n in range(-1000, 1000)] + [(Fraction(10), n) for n in range(23)]
    assert powers(*np.array(pairs, float).T.copy()).tolist() == [float(base**n) for base, n in pairs]
    roots = np.arange(1.0, 1000)
    assert powers(roots**2, np.full(999, 1.5)).tolist() == (roots**3).tolist()


def in_python(step, start, p, horizon):
    states = [start]
    for t in range(horizon - 1):
        states.append(step(states[-1], p, t))
    return np.array([np.hstack(state) for state in states], float).T


def scalar_step(state, p, t):
    level, campaigns = state[0], state[2]
    try:
        ratio = 1 / (level - 3)
    except ZeroDivisionError:
        ratio = 7.0
    return level + 1, (level > 2) + (level > 4), campaigns + (t % 2**p.k == 0), 2**-t + t**15 / 1e20, ratio


def test_plain_numbers_mean_what_they_do_in_python():
    model = hpcopt.DiscreteModel(scalar_step, states=dict.fromkeys("abcde", 0), parameters={"k": 3, "horizon": 40})
    for k in range(1, 6):
        expected = in_python(scalar_step, (0.0,) * 5, model.arguments(model.defaults() | {"k": float(k)}), 40)
        np.testing.assert_allclose(hpcopt.trajectory(model, k=k), expected, rtol=1e-14)


def test_added_masks_are_either_mask():
    def step(state, p, t):
        (load,) = state
        return (load * (1.3 - 0.25 * ((load > 2) + (load.mean() > 1.5))),)

    found = hpcopt.trajectory(hpcopt.DiscreteModel(step, states={"load": np.array([1, 0.5])}), horizon=30)
    np.testing.assert_allclose(found, in_python(step, (np.array([1, 0.5]),), None, 30), rtol=1e-14)


@pytest.mark.parametrize(
    "use",
    [
        lambda t: ~(t > 3),
        lambda t: 1 if ~(t > 3) else 0,
        lambda t: np.where(~(t > 3), 1, 0),
        lambda t: (np.ones(2) * ~(t > 3))[0],
        lambda t: (t > 5) | ~(t > 3),
    ],
)
@pytest.mark.filterwarnings("ignore:Bitwise inversion")
def test_inverting_a_plain_truth_is_refused_with_its_line(use):
    model = hpcopt.DiscreteModel(lambda state, p, t: (state[0] + use(t),), states={"x": 0})
    with pytest.raises(hpcopt.InputError, match=r"(?s)Write `not`.*line \d+.*~\(t > 3\)"):
        hpcopt.trajectory(model)


@pytest.mark.filterwarnings("ignore:Bitwise inversion")
def test_an_inverted_plain_truth_is_a_mask_beside_another_truth():
    def step(state, p, t):
        (x,) = state
        window, neither = (t > 2) & ~(t > 6), ~(t < 2) & ~(t > 4) & (x[0] > 0)
        return (x + window + 10 * neither + 100 * ((x > 0) & (~(t > 1) | ~(t < 8))),)

    found = hpcopt.trajectory(hpcopt.DiscreteModel(step, states={"x": np.array([1.0, -2.0])}), horizon=12)
    expected = [np.array([1.0, -2.0])]
    for t in range(11):
        expected.append(expected[-1] + (2 < t <= 6) + 10 * (2 <= t <= 4) + 100 * (expected[-1] > 0) * (not 1 < t < 8))
    np.testing.assert_array_equal(found, np.transpose(expected))


def test_one_added_truth_is_not_blamed_for_an_overflow():
    problem = hpcopt.CostFunction(lambda x: x[0] + (int(x[0]) * 4_000_000_000 * 4_000_000_000 > 0), [(0, 5)])
    with pytest.raises(Halt, match="whole numbers that overflow") as raised:
        hpcopt.cost(problem, [1])
    assert "truths" not in str(raised.value)


DOSES = [1.0, 2.0]


def test_what_numba_cannot_compile_is_named_in_its_own_words():
    model = hpcopt.DiscreteModel(lambda state, p, t: (state[0] + DOSES[t % 2],), states={"x": 0})
    with pytest.raises(hpcopt.InputError, match=r"numba cannot compile the model: .*list") as raised:
        hpcopt.trajectory(model)
    assert "intrinsic" not in str(raised.value)


def test_added_truths_that_numba_would_count_are_named():
    problem = hpcopt.CostFunction(lambda x: 1.0 * ((x[0] > 1) + (x[0] > 2)), [(0, 5)])
    with pytest.raises(Halt, match=r"gives 2.* but 1.* Line \d+ adds two truths") as raised:
        hpcopt.cost(problem, [3])
    assert "overflow" not in str(raised.value)


def pulse(p, t):
    """It overflows numba's whole numbers for a moment. It cannot be traced, since math.gamma needs a number."""
    return math.gamma(p.one) * 10 ** int(25 * (p.begin <= t < p.begin + 1)) / 1e25


PULSE = {"one": 1, "begin": 37}


def pulsed(state, p, t):
    return (0.1 * state[0] + pulse(p, t),)


STEPPED = hpcopt.DiscreteModel(pulsed, states={"x": 1}, parameters=PULSE | {"horizon": 3000})


@pytest.mark.parametrize("begin", [0, 37, 2998])
def test_a_difference_at_one_step_stops_a_simulation(begin):
    with pytest.raises(Halt, match=rf"at t = {begin}, pulsed gives .* for the next x.* overflow"):
        hpcopt.trajectory(STEPPED, begin=begin)


def test_a_difference_between_the_samples_of_a_continuous_model_stops_it():
    model = hpcopt.ContinuousModel(pulsed, states={"x": 1}, parameters=PULSE | {"duration": 50, "samples": 2})
    with pytest.raises(Halt, match=r"at t = 37\.\d+, .* for the rate of x"), pytest.warns(match="cannot be traced"):
        hpcopt.trajectory(model)


def test_a_difference_between_the_rows_of_a_fit_stops_it():
    synthetic = pd.DataFrame({"t": [0, 10, 50, 60], "x": [1, 0, 0, 0]})
    job = {"problem": {"name": STEPPED}, "fit": {"data": synthetic, "time": "t", "free": {"one": [1, 2]}}}
    job["fit"]["observe"] = {"x": "x"}
    with pytest.raises(hpcopt.InputError, match="at t = 37, "):
        load_job(job).prepare()


def test_a_difference_in_a_state_that_no_cost_sees_stops_a_control_problem():
    model = hpcopt.DiscreteModel(
        lambda state, control, p, t: (pulsed(state, p, t), control[0]),
        states={"x": 1},
        controls={"u": (0, 1)},
        parameters=PULSE | {"horizon": 60},
    )
    with pytest.raises(Halt, match="at t = 37, "):
        hpcopt.cost(model)


def test_a_threshold_that_rounding_tips_is_noted_and_stops_nothing():
    """numpy adds eight numbers or more in pairs, and compiled code adds them in turn."""
    shares = np.array([1, *[1e-16] * 7]) / 3
    assert shares.cumsum()[-1] != shares.sum()
    limit = max(shares.cumsum()[-1], shares.sum())
    model = hpcopt.DiscreteModel(
        lambda state, p: (state[0], state[0].sum() >= limit), states={"shares": shares, "is_full": 0}
    )
    with pytest.warns(UserWarning, match="within rounding of one of its thresholds"):
        hpcopt.trajectory(model)


def test_a_store_of_the_release_is_told_of_these_corrections(tmp_path):
    folder = shutil.copytree(ROOT / "tests/store/released", tmp_path / "released")
    for name, words in {"seasonal": ["sums of masks"], "lbfgs": ["ends at a minimum"], "sa_own": []}.items():
        job = load_job(folder / f"{name}.toml")
        with Writer(folder / f"{name}.h5", job.study, job.defaults) as writer:
            said = " ".join(writer.warnings)
        assert [one for one in ("sums of masks", "ends at a minimum") if one in said] == words


def test_chaos_thresholds_and_cancellation_raise_no_alarm():
    def step(state, p, t):
        crowd, rare, terms = state
        shares = crowd / crowd.sum()
        following = crowd * np.exp(3 * (1 - crowd)) * np.where(crowd > 2, 0.9, 1)
        return following, 1e6 * (1 - math.exp(-1e-13 * crowd[0])), (shares.sum() - 1) + terms * (rare > 1e-7)

    model = hpcopt.DiscreteModel(step, states={"crowd": np.linspace(0.1, 2, 9), "rare": 0, "terms": 0})
    assert np.ptp(hpcopt.trajectory(model, horizon=500).values[0, -100:]) > 1
