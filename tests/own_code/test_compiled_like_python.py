"""Compiled code does what Python would, or says that it cannot."""

import functools
import math
import re

import numba
import numpy as np
import pytest

import hpcopt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INDEXING = """
    import numba, numpy as np, hpcopt
    PRICES = np.array([5.0, 4.0, 3.0, 2.0])

    @numba.njit
    def price(at):
        return PRICES[int(at)]

    def rates(state, control, p):
        return (0.0,), price(control[0]) - control[0]

    ONE = {"states": {"s": 0}, "controls": {"u": (0, 4)}}
    vector = hpcopt.CostFunction(lambda x: price(x[0]) - x[0], [(0, 4)])
    discrete = hpcopt.DiscreteModel(rates, **ONE)
    continuous = hpcopt.ContinuousModel(rates, **ONE, parameters={"knots": 2, "substeps": 2})
    pair = hpcopt.Objectives(lambda x: (price(x[0]), x[0]), [(0, 5)])
"""


@pytest.mark.parametrize(
    ("name", "section"),
    [
        ("vector", '[solver]\nname = "ce"'),
        ("vector", '[solver]\nname = "ga"'),
        ("discrete", '[solver]\nname = "ga"'),
        ("discrete", "[simulate]\nu = 4"),
        ("continuous", '[solver]\nname = "lbfgs"'),
        ("pair", '[solver]\nname = "wasfga"'),
    ],
)
def test_an_index_out_of_range_names_its_line(sweep, name, section):
    store = sweep(INDEXING, f'[problem]\nname = "model.py:{name}"\n{section}\n[runs]\ncount = 2', expect=1)
    assert (store.status == 2).all()
    assert re.search(r'model.py", line 6, in price\n.*\n(.*\n)?IndexError: index 4 is out of bounds', sweep.said)


def test_a_table_that_is_too_short_for_some_horizons_fails_those_alone(sweep, way):
    model = """
        import numpy as np, hpcopt
        WEATHER = np.ones(13)
        def step(s, u, p, k): return s, WEATHER[k] + u[0]
        problem = hpcopt.DiscreteModel(step, states={"s": 0}, controls={"u": (0, 1)})
    """
    job = '[problem]\nname = "model.py"\n[solver]\nname = "lbfgs"\n[sweep]\nhorizon = [14, 15, 20]'
    np.testing.assert_array_equal(sweep(model, job, way, expect=1).cost.values.ravel(), [13, np.nan, np.nan])


TABLE = np.arange(6.0)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: TABLE[int(x[0])],
        lambda x: TABLE[-int(x[0]) - 1],
        lambda x: TABLE.reshape(2, 3)[0, int(x[0]) - 3],
        lambda x: TABLE[np.array([0, int(x[0])])].sum(),
        lambda x: (1.0, 2.0, 3.0, 4.0, 5.0, 6.0)[int(x[0])],
        lambda x: x[0] + x[int(x[0]) // 6],
    ],
)
def test_every_way_of_indexing_is_checked(cost):
    problem = hpcopt.CostFunction(cost, [(0, 6)])
    assert hpcopt.cost(problem, [5]) == cost(np.array([5.0]))
    with pytest.raises(IndexError, match=r'test_compiled_like_python.py", line \d+'):
        hpcopt.cost(problem, [6])


def stepping(step, **parameters):
    return hpcopt.DiscreteModel(step, states={"S": 1}, controls={"u": (0, 1)}, parameters=parameters)


def test_arguments_with_defaults_get_the_time_and_the_parameters_or_keep_their_own_constants():
    assert hpcopt.cost(stepping(lambda state, control, p, t=0: (state, t))) == 36
    assert hpcopt.cost(stepping(lambda state, control, p, day=0: (state, day))) == 36
    assert hpcopt.cost(stepping(lambda state, control, p, dt=0.5: (state, dt))) == 4.5
    assert hpcopt.cost(stepping(lambda state, control, p, beta=1: (state, beta), beta=2), beta=3) == 27
    with pytest.warns(UserWarning, match="argument when keeps its default"):
        assert hpcopt.cost(stepping(lambda state, control, p, when=0: (state, when))) == 0

    def at_one(cost, **parameters):
        return hpcopt.cost(hpcopt.CostFunction(cost, [(0, 1)], parameters=parameters), [1])

    assert at_one(lambda x, p=None: x[0] - (0.1 if p is None else p.centre), centre=0.5) == 0.5
    assert at_one(lambda x, centre=0.1: x[0] - centre, centre=0.5) == 0.5
    assert at_one(lambda x, *, centre: x[0] - centre, centre=0.5) == 0.5
    assert at_one(lambda x, p=3: (2 * x[0]) ** p) == 8
    assert at_one(lambda x, *, table=TABLE: x[0] + table[2]) == 3
    with pytest.warns(UserWarning, match="centre cannot have any effect"):
        at_one(lambda x: x[0], centre=0.5)


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


class Bowl:
    def __init__(self):
        self.centre = np.array([0.25])

    def height(self, x):
        return bowl(x, self.centre)

    def __call__(self, x):
        return self.height(x)

    def step(self, state, control, p):
        return state, (control[0] - self.centre[0]) ** 2


def with_wraps(function):
    return functools.wraps(function)(lambda *arguments, **keywords: function(*arguments, **keywords))


def without_wraps(function):
    return lambda *arguments, **keywords: function(*arguments, **keywords)


@pytest.mark.parametrize(
    "cost",
    [
        functools.partial(bowl, centre=0.25),
        functools.partial(lambda centre, x: bowl(x, centre), np.array([0.25])),
        functools.partial(numba.njit(bowl), centre=0.25),
        Bowl().height,
        Bowl(),
    ],
)
def test_partials_methods_and_objects_are_compiled(cost):
    assert hpcopt.solve(hpcopt.CostFunction(cost, [(0, 1)]), "lbfgs").controls[0] == pytest.approx(0.25)


def test_a_method_as_a_step():
    assert hpcopt.cost(stepping(Bowl().step), 0.75) == 9 * 0.25


@pytest.mark.parametrize("decorator", [with_wraps, without_wraps])
def test_decorated_functions(decorator):
    problem = hpcopt.CostFunction(decorator(lambda x, p: bowl(x, p.centre)), [(0, 1)], parameters={"centre": 0.25})
    with pytest.warns(UserWarning, match="runs interpreted"):
        assert hpcopt.solve(problem, "lbfgs").controls[0] == pytest.approx(0.25)


OVERFLOW = """
    import hpcopt

    def cost(x):
        return x[0] ** 2 + 1 + (10 ** int(30 - 100 * x[0]) * 1e-31 if x[0] < 0.1 else 0)

    problem = hpcopt.CostFunction(cost, [(0, 1)])
"""


def test_a_result_that_python_would_not_give_stops_the_job(sweep):
    store = sweep(
        OVERFLOW.replace("x[0] ** 2", "1000 * x[0]"), '[problem]\nname = "model.py"\n[solver]\nname = "ce"', expect=2
    )
    assert re.search(r'gives 1\.0\d* when compiled, but 1\.1 in Python.*\n.*model.py", line 3', sweep.said)
    assert not store.status.any()


def test_chaos_jumps_and_cancellation_are_not_taken_for_such_a_result():
    def chaotic(state, control, p):
        return (state[0] * math.exp(3 * (1 - state[0]) + control[0]),), state[0]

    assert hpcopt.solve(stepping(chaotic, horizon=300), "ga", stall=3).cost > 0
    exact = np.exp(0.3 * TABLE)

    def cancelling(x):
        return sum([abs(math.exp(x[0] * TABLE[k]) - exact[k]) for k in range(6)])

    assert hpcopt.cost(hpcopt.CostFunction(cancelling, [(0, 1)]), [0.3]) < 1e-14


def test_a_float_used_as_a_count_is_told_a_fix_that_works(sweep):
    model = """
        import hpcopt
        problem = hpcopt.CostFunction(lambda x, p: x[0] + sum(range(p.terms)), [(0, 1)], parameters={"terms": 3})
        def f(n): return sum(range(n))
    """
    job = '[problem]\nname = "model.py"\n[solver]\nname = "lbfgs"\n[sweep]\nterms = [2, 3]'
    sweep(model, job, expect=2)
    fix = re.search(r"hpcopt.Parameter\(.*?\)", sweep.said)[0]
    assert sweep(model.replace(": 3}", f": {fix}}}"), job).cost.values.ravel().tolist() == [1, 3]
    job = '[function]\ncall = "model.py:f"\n[sweep]\nn = { start = 10, stop = 1000, count = 3, scale = "log" }'
    sweep(None, job, expect=1, store="log.h5")
    fix = re.search("add `(.*?)` to a range", sweep.said)[1]
    assert sweep(None, job.replace(" }", f", {fix} }}"), store="log.h5").value.values.ravel().tolist() == [
        45,
        4950,
        499500,
    ]


def test_keywords_reach_the_problem_or_say_that_they_do_not():
    pair = hpcopt.Objectives(lambda x, p: (x[0], p.population - x[0]), [(0, 1)], parameters={"population": 1})
    front = hpcopt.solve(pair, "wasfga", parameters={"population": 8}, generations=5).objectives
    assert len(front) > 8
    np.testing.assert_allclose(front.sum(axis=1), 8)
    problem = hpcopt.CostFunction(lambda x, p: x[0] + p.alpha, [(0, 1)], parameters={"alpha": 2})
    with pytest.warns(UserWarning, match=r"alpha is taken as the solver's.*parameters=\{'alpha'"):
        assert hpcopt.solve(problem, "sa", alpha=0.9).cost == 2
    assert hpcopt.solve(problem, "sa", alpha=0.9, parameters={"alpha": 5}).cost == 5


def test_an_interpreted_cost_is_not_called_to_fill_spare_lanes(sweep, tmp_path):
    model = """
        import hpcopt
        def cost(x):
            with open("calls", "a") as calls:
                calls.write(".")
            return (x[0] - 0.5) ** 2
        problem = hpcopt.CostFunction(cost, [(0, 1)])
    """
    job, calls, evaluations = (
        '[problem]\nname = "model.py"\n[solver]\nname = "sa"\nalpha = 0.5\n[runs]\ncount = ',
        [],
        [],
    )
    for count in (1, 2):
        evaluations.append(sweep(model, job + str(count), store=f"{count}.h5").evaluations.sum())
        calls.append((tmp_path / "calls").stat().st_size - sum(calls))
    assert calls[1] - calls[0] <= evaluations[1] - evaluations[0]
