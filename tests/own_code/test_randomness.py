"""Whatever generator a run draws from, its stream comes from its key."""

import random

import numpy as np
import pytest
import xarray as xr

import hpcopt

DRAWS = """
    import random, time
    import numba
    import numpy as np

    np.random.seed(1)
    random.seed(1)
    SEEDED, UNSEEDED, OLD, STANDARD = (
        np.random.default_rng(1), np.random.default_rng(), np.random.RandomState(1), random.Random(1)
    )
    LATE = None

    class Simulator:
        def __init__(self):
            self.rng = np.random.default_rng(5)

    simulator = Simulator()

    @numba.njit(cache=True)
    def compiled():
        return np.random.random()

    def f(x):
        global LATE
        LATE = LATE or np.random.default_rng(2)
        time.sleep(0.004)
        return {
            "numpy": np.random.normal(), "python": random.gauss(0, 1), "seeded": SEEDED.random(),
            "unseeded": UNSEEDED.random(), "old": OLD.normal(), "standard": STANDARD.random(), "late": LATE.random(),
            "held": simulator.rng.random(), "spawned": SEEDED.spawn(1)[0].random(), "compiled": compiled(),
        }
"""


def function_job(count, values="[1, 2]"):
    return f'[function]\ncall = "model.py:f"\n[sweep]\nx = {values}\n[runs]\ncount = {count}'


def test_every_generator_gives_distinct_runs_that_are_the_same_however_the_job_is_run(sweep, way):
    sweep(DRAWS, function_job(7), store="resumed.h5")
    resumed, whole = sweep(None, function_job(100), store="resumed.h5"), sweep(None, function_job(100), way)
    xr.testing.assert_equal(resumed, whole)
    draws = whole.drop_vars("status").to_dataarray().values
    assert len(np.unique(draws)) == draws.size == 2000
    assert np.abs(np.corrcoef(draws.reshape(10, 200)) - np.eye(10)).max() < 0.28


def test_a_quick_function_that_draws_only_late_in_the_grid(sweep, way):
    model = "import numpy as np\ndef f(x): return np.random.random() if x % 4000 == 3999 else 0.0"
    late = sweep(model, function_job(1, "{ start = 0, stop = 19999, step = 1 }"), way)
    first = sweep(None, function_job(1, "[3999, 7999, 11999, 15999, 19999]"), store="first.h5")
    xr.testing.assert_equal(late.sel(x=first.x), first)
    assert len(np.unique(first.value)) == 5


@pytest.mark.processes
def test_a_function_that_never_draws_is_soon_no_longer_seeded(sweep):
    model = """
        import numpy as np
        def f(x):
            return float(np.ctypeslib.as_array((__import__("ctypes").c_uint32 * 2).from_address(ADDRESS))[1])
        ADDRESS = np.random.get_bit_generator().ctypes.state_address
    """
    assert len(np.unique(sweep(model, function_job(5000, "[1]")).value)) < 2500


def test_data_drawn_as_the_file_loads_is_the_same_in_every_process(sweep, way):
    model = (
        "import time, numpy as np\nDATA = np.random.random(3)\ndef f(x):\n    time.sleep(0.01)\n    return DATA.sum()"
    )
    sweep(model, function_job(2))
    assert len(np.unique(sweep(None, function_job(40), way).value)) == 1


NOISY = """
    import math
    import numpy as np
    import hpcopt

    def step(state, control, p):
        return state, control[0] + np.random.random()

    model = hpcopt.DiscreteModel(step, states={"x": 0}, controls={"u": (0, 1)})
    compiled = hpcopt.CostFunction(lambda x: x[0] + np.random.random(), [(0, 1)])
    interpreted = hpcopt.CostFunction(lambda x: math.fsum([x[0], np.random.random()]), [(0, 1)])
    pair = hpcopt.Objectives(lambda x: (x[0] + np.random.random(), 1 - x[0]), [(0, 1)])
"""


@pytest.mark.parametrize(
    ("name", "section"),
    [
        ("model", "[simulate]"),
        ("compiled", '[solver]\nname = "sa"\nalpha = 0.5'),
        ("interpreted", '[solver]\nname = "ga"\nstall = 3'),
        ("pair", '[solver]\nname = "wasfga"\ngenerations = 3\npopulation = 8\nspread = "population"'),
    ],
)
def test_a_problem_that_draws(sweep, name, section):
    job = f'[problem]\nname = "model.py:{name}"\n{section}\n[runs]\ncount = '
    sweep(NOISY, job + "3", store="resumed.h5")
    resumed, whole = sweep(None, job + "20", store="resumed.h5"), sweep(None, job + "20", "processes=2")
    xr.testing.assert_equal(resumed, whole)
    assert len(np.unique(whole.cost)) == 20


@pytest.mark.processes
def test_solve_gives_the_stored_run_and_leaves_the_callers_streams_alone(tmp_path):
    problem = hpcopt.CostFunction(lambda x: x[0] + np.random.random(), [(0, 1)])
    job = {"problem": {"name": problem}, "solver": {"name": "ga", "stall": 3}, "runs": {"count": 4}}
    stored = hpcopt.load(hpcopt.run(job, tmp_path / "out.h5", quiet=True).store).cost
    before = np.random.get_state()[1].tolist(), random.getstate()
    with pytest.warns(UserWarning, match="draws random numbers"):
        assert hpcopt.solve(problem, "ga", stall=3, run=2).cost == stored[2]
    assert (np.random.get_state()[1].tolist(), random.getstate()) == before
