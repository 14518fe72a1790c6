"""Functions that cost next to nothing go through a lean loop, which must lose none of the engine's care."""

import functools
import time

import numpy as np
import pytest
from commands import hpcopt_in, opened, write
from in_process import fill

from hpcopt import analysis
from hpcopt.job import load_job

SWEEP = {"y": list(range(1, 21)), "x": list(range(30))}


def plain(x, scale, y, shift=0.5):
    return scale * x - y + shift


@functools.wraps(plain)
def wrapped(**keywords):
    return plain(**keywords)


def by_name_only(x, unused=9, *, y, scale):
    return scale * x - y + 0.5


@pytest.mark.parametrize("function", [plain, wrapped, by_name_only, functools.partial(plain, shift=0.5)])
def test_each_argument_gets_its_own_value(tmp_path, function):
    fill({"function": {"call": function, "scale": 100}, "sweep": SWEEP, "runs": {"count": 2}}, tmp_path / "a.h5")
    found = opened(tmp_path / "a.h5")
    assert (found.value == 100 * found.x - found.y + 0.5).all()


def test_failures_and_other_results_keep_their_places(tmp_path):
    shared = {}

    def uneven(x, y):
        if (x, y) == (7, 9):
            raise StopIteration
        shared["value"] = x + y
        return np.nan if (x, y) == (8, 9) else shared if x % 3 else float(x + y)

    assert fill({"function": {"call": uneven}, "sweep": SWEEP}, tmp_path / "a.h5").failed == 2
    found = opened(store := tmp_path / "a.h5").squeeze()
    assert np.argwhere((found.value != found.x + found.y).values).tolist() == [[8, 7], [8, 8]]
    assert "value: lowest 1 at y=1, x=0; highest 49 at y=20, x=29." in analysis.summary(store)


def test_results_are_passed_on_at_once_when_calls_turn_slow():
    job = load_job(
        {"function": {"call": lambda x: time.sleep(0.3 * (x == 200)) or 1.0}, "sweep": {"x": list(range(400))}}
    )
    assert 200 in [batch.cells[-1] for batch in job.compute(np.arange(400), {}, min, np.inf)]


@pytest.mark.processes
def test_a_crash_or_a_hang_is_blamed_on_its_own_run(tmp_path):
    write(
        tmp_path / "f.py",
        "import os, time\n\ndef f(x):\n    return os.abort() if x == 300 else time.sleep(99) if x == 500 else 1.0",
    )
    write(
        tmp_path / "job.toml",
        '[function]\ncall = "f.py:f"\n[sweep]\nx = { start = 0, stop = 999, step = 1 }\n[runs]\ntime_limit = 1',
    )
    hpcopt_in(tmp_path, "run", "job.toml", expect=1)
    assert np.flatnonzero(opened(tmp_path / "results/job.h5").status != 1).tolist() == [300, 500]


def test_a_summary_finds_the_first_extremes_of_many_blocks(tmp_path):
    sweep = {"y": {"start": 0, "stop": 599, "step": 1}, "x": {"start": 0, "stop": 499, "step": 1}}
    fill({"function": {"call": lambda x, y: float(abs(y % 300 - 280) + abs(x - 9))}, "sweep": sweep}, tmp_path / "a.h5")
    assert analysis.summary(tmp_path / "a.h5") == ["value: lowest 0 at y=280, x=9; highest 770 at y=0, x=499."]
