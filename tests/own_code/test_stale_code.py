"""Whatever changes a result changes the compiled code, and is refused by the store."""

import os
import subprocess
import sys

import numpy as np
import pytest
from commands import write

import hpcopt


def defined(text, scope=None):
    scope = {"np": np, "__name__": "notebook"} if scope is None else scope
    exec(text, scope)
    return scope


@pytest.mark.processes
def test_a_global_changed_between_two_calls_on_one_problem(tmp_path):
    scope = defined("TARGET = 0.2\ndef cost(x): return (x[0] - TARGET) ** 2\ndef two(x): return TARGET, x[0]")
    defined("def step(state, control, p): return state, TARGET", scope)
    bowl, pair = hpcopt.CostFunction(scope["cost"], [(0, 1)]), hpcopt.Objectives(scope["two"], [(0, 1)])
    model = hpcopt.DiscreteModel(scope["step"], states={"S": 1}, controls={"u": (0, 1)})
    job = {"problem": {"name": bowl}, "solver": {"name": "lbfgs"}}
    for target in (0.2, 0.9):
        scope["TARGET"] = target
        assert hpcopt.solve(bowl, "lbfgs").controls[0] == pytest.approx(target)
        assert hpcopt.cost(model) == pytest.approx(9 * target)
        assert hpcopt.solve(pair, "wasfga", generations=1).objectives[0, 0] == target
        stored = hpcopt.load(hpcopt.run(job, tmp_path / f"{target}.h5", quiet=True).store)
        assert stored.best_controls.item() == pytest.approx(target)
    with pytest.raises(hpcopt.InputError, match="the code"):
        hpcopt.run(job, tmp_path / "0.2.h5")


def test_swapped_argument_names():
    scope = defined("def cost(x): return flow(gain=x[0], loss=x[1])")
    for helper, expected in (("gain, loss): return gain - loss", 2), ("loss, gain): return loss - gain", -2)):
        defined(f"def flow({helper}", scope)
        assert hpcopt.cost(hpcopt.CostFunction(scope["cost"], [(0, 5)] * 2), [3, 1]) == expected


def test_a_large_array_that_is_changed_and_then_replaced_by_its_old_contents():
    scope = defined("TABLE = np.ones(200_000)\ndef cost(x): return TABLE[int(x[0])]")
    problem, first = hpcopt.CostFunction(scope["cost"], [(0, 5)]), scope["TABLE"]
    assert hpcopt.cost(problem, [3]) == 1
    first[:] = 2
    assert hpcopt.cost(problem, [3]) == 2
    scope["TABLE"] = np.ones(200_000)
    assert hpcopt.cost(problem, [3]) == 1


CLASSES = """
import functools, threading, types
import pandas as pd
class Base:
    RATE = 1
    def rate(self): return self.RATE
class Model(Base):
    def __init__(self): self.scale, self.lock = 1, threading.Lock()
    @property
    def shift(self): return 1 - 1
    def __call__(self, x): return self.scale * self.rate() * helper(x) + self.shift
    def method(self, x): return self(x)
@functools.cache
def helper(x): return x * frame.a.sum() * settings.weight * len(names)
frame, settings, names = pd.DataFrame({"a": [1.0]}), types.SimpleNamespace(weight=1), {"a"}
model = Model()
"""


@pytest.mark.parametrize("call", ["model", "model.method", "functools.partial(Model.method, model)"])
@pytest.mark.parametrize(
    "edit",
    [
        "Base.RATE = 2",
        "Base.rate = lambda self: 2",
        "Model.shift = property(lambda self: 1)",
        "model.scale = 2",
        "model.__class__ = type('Model', (Model,), {'rate': lambda self: 2})",
        "helper = functools.cache(lambda x: 2 * x)",
        "frame.loc[0, 'a'] = 2",
        "settings.weight = 2",
        "names.add('b')",
    ],
)
def test_an_edit_behind_an_object_is_another_job(tmp_path, call, edit):
    scope = defined(CLASSES)

    def run(store):
        scope["helper"].cache_clear()  # A computing process would take its cache with it, and a thread does not.
        return hpcopt.run({"function": {"call": eval(call, scope), "x": 1}}, tmp_path / store, quiet=True)

    assert [run("old.h5").computed, run("old.h5").computed] == [1, 0]
    defined(edit, scope)
    with pytest.raises(hpcopt.InputError, match="the code"):
        run("old.h5")
    assert [hpcopt.load(run("new.h5").store).value.item(), hpcopt.load(tmp_path / "old.h5").value.item()] == [2, 1]


def test_a_script_that_hands_over_objects_resumes_in_a_new_interpreter(tmp_path):
    script = f"{CLASSES}\nnames |= set('bcdef')\nimport hpcopt\n"
    write(tmp_path / "s.py", script + "print(hpcopt.run({'function': {'call': model, 'x': 1}}, quiet=True).computed)")
    said = [subprocess.check_output([sys.executable, "s.py"], cwd=tmp_path, text=True) for _ in range(2)]
    assert said == ["1\n", "0\n"]


JOB = '[function]\ncall = "model.py:f"\n[runs]\ncount = '


def test_a_number_from_the_environment_is_part_of_the_model_and_the_clock_is_not(sweep):
    model = "import os, time\nBETA, START = float(os.environ['BETA']), time.time()\ndef f(): return BETA + 0 * START"
    sweep(model, JOB + "1", env=os.environ | {"BETA": "0.3"})
    sweep(None, JOB + "2", env=os.environ | {"BETA": "0.3"})
    assert sweep(None, JOB + "3", expect=2, env=os.environ | {"BETA": "0.4"}).value.size == 2
    assert "the value of BETA is 0.4, but the store has 0.3" in sweep.said


@pytest.mark.processes
def test_data_that_differs_at_each_load_is_warned_of(sweep):
    sweep("import numpy as np\nDATA = np.random.default_rng().random(3)\ndef f(): return DATA.sum()", JOB + "1")
    sweep(None, JOB + "2")
    assert "the contents of DATA differ" in sweep.said


def test_a_module_from_another_folder_is_part_of_the_model(sweep, tmp_path_factory):
    library = write(tmp_path_factory.mktemp("library") / "laws.py", "def law(): return 1")
    sweep(f"import sys\nsys.path.append({str(library.parent)!r})\nfrom laws import law as f", JOB + "1")
    write(library, "def law(): return 2")
    sweep(None, JOB + "2", expect=2)
    assert "the code in the module laws" in sweep.said


@pytest.mark.processes
def test_an_edit_while_the_job_runs_does_not_reach_a_replacement_process(sweep):
    model = """
        import os, pathlib
        def f(x):
            if x == 2 and not os.path.exists("crashed"):
                pathlib.Path("crashed").touch()
                pathlib.Path(__file__).write_text("def f(x): return -1")
                pathlib.Path("job.toml").write_text("")
                os._exit(1)
            return x
    """
    assert sweep(model, '[function]\ncall = "model.py:f"\n[sweep]\nx = [1, 2, 3]').value.sum() == 6
