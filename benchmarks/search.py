"""Searches of 2,205 runs against a known truth: their picks, contours and bounds, and the time of their plans."""

import contextlib
import tempfile
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import hpcopt
from benchmarks import search_truths
from benchmarks.harness import JOBS, Row, stores
from benchmarks.search_truths import LEVEL, SIDE, SYNTHETIC, Truth, truth_of
from hpcopt.analysis.answers.recommendation import Choice
from hpcopt.engine.dealer import Dealer

SEEDS, BUDGET = range(1, 21), 2205
MORE_SEEDS = range(1, 81)  # Twenty say little about an error of one in forty, and synthetic runs are cheap.


def _job(name: str, goal: str, seed: int) -> dict[str, Any]:
    job = tomllib.loads((JOBS / "search.toml").read_text())
    if name in SYNTHETIC:
        function = {"call": f"{search_truths.__file__}:synthetic_run", "shape": name}
        job = {"function": function, "sweep": {"a": SIDE, "b": SIDE}, "success": {"reference": 0}}
    search = {"goal": goal, "budget": BUDGET} | ({} if goal == "highest" else {"level": LEVEL})
    return job | {"search": search, "runs": {"seed": seed}}


def _searched(name: str, goal: str, seed: int) -> Path:
    return hpcopt.run(_job(name, goal, seed), stores() / f"{name}, {goal}, {seed}.h5", quiet=True).store


def _at(choice: Choice) -> tuple[int, ...]:
    return tuple(int(np.abs(SIDE - value).argmin()) for value in (choice.pick or {}).values())


def _picks(label: str, choices: list[Choice], truth: Truth) -> Row:
    """How the picks of the cheapest setting above the level fare."""
    made = [choice for choice in choices if choice.pick]
    extra = [100 * (truth.costs[_at(one)] / truth.costs[truth.rates > LEVEL].min() - 1) for one in made]
    return {
        "cheapest": label,
        "seeds with a pick": f"{len(made)} of {len(choices)}",
        "extra cost, mean %": float(np.mean(extra)) if made else "",
        "at most": float(np.max(extra)) if made else "",
        "bound above the level": sum(bool(one.lower > LEVEL) for one in made),
        "truly below the level": sum(bool(truth.rates[_at(one)] <= LEVEL) for one in made),
        "lower bound wrong": sum(bool(one.lower > truth.rates[_at(one)]) for one in made),
    }


def _choices(name: str, goal: str, seeds: range = SEEDS) -> list[Choice]:
    return [hpcopt.analysis.recommend(_searched(name, goal, seed)).choices[0] for seed in seeds]


def _even_grid(name: str, seed: int) -> Path:
    job = _job(name, "cheapest", seed) | {"runs": {"seed": seed, "count": BUDGET // SIDE.size**2}}
    job["success"] = job.get("success", {}) | {"level": job.pop("search")["level"]}
    return hpcopt.run(job, stores() / f"{name}, grid, {seed}.h5", quiet=True).store


def cheapest(name: str) -> Iterator[Row]:
    yield _picks(f"{name}: search", _choices(name, "cheapest"), truth_of(name))
    choices = [hpcopt.analysis.recommend(_even_grid(name, seed)).choices[0] for seed in SEEDS]
    yield _picks(f"{name}: even grid", choices, truth_of(name))


def coverage(name: str) -> Row:
    """How often the surface's intervals hold on an even grid, also where a neighbour differs by 30 points or more."""
    surfaces, rates = [hpcopt.analysis.surface(_even_grid(name, seed)) for seed in SEEDS], truth_of(name).rates
    holds = 100 * np.mean([(one.lower.values <= rates) & (rates <= one.upper.values) for one in surfaces], axis=0)
    steps = np.pad(np.abs(np.diff(rates, axis=1)) >= 0.3, ((0, 0), (1, 1)))
    is_steep = steps[:, 1:] | steps[:, :-1]
    return {
        "intervals that hold, %": name,
        "all": holds.mean(),
        "where steep": holds[is_steep].mean() if is_steep.any() else "",
    }


def highest(name: str) -> Row:
    choices, rates = _choices(name, "highest", MORE_SEEDS if name in SYNTHETIC else SEEDS), truth_of(name).rates
    made = [choice for choice in choices if choice.pick]
    lost = [100 * (rates.max() - rates[_at(one)]) for one in made]
    return {
        "highest": name,
        "seeds with a pick": f"{len(made)} of {len(choices)}",
        "points lost, mean": float(np.mean(lost)),
        "at most": float(np.max(lost)),
        "lower bound wrong": sum(bool(one.lower > rates[_at(one)]) for one in made),
        "upper bound wrong": sum(bool(one.upper < rates[_at(one)]) for one in made),
    }


def contour(name: str) -> Row:
    surfaces, rates = (
        [hpcopt.analysis.surface(_searched(name, "contour", seed)) for seed in SEEDS],
        truth_of(name).rates,
    )
    wrong = [100 * np.mean((one.estimate.values > LEVEL) != (rates > LEVEL)) for one in surfaces]
    misled = [np.where(rates > LEVEL, one.upper < LEVEL, one.lower > LEVEL).mean() for one in surfaces]
    return {
        "contour": name,
        "settings on the wrong side, mean %": float(np.mean(wrong)),
        "at most": float(np.max(wrong)),
        "wrong and outside the band, %": 100 * float(np.mean(misled)),
    }


@contextlib.contextmanager
def _timed_rounds() -> Iterator[list[float]]:
    """Gives the time that each round of a job takes to plan, reading the store included."""
    seconds, carry_out = list[float](), Dealer.carry_out

    def timed(rounds: Any) -> Any:
        answer = None
        while True:
            began = time.perf_counter()
            try:
                planned = rounds.send(answer)
            except StopIteration as end:
                return end.value
            finally:
                seconds.append(time.perf_counter() - began)
            answer = yield planned

    with mock.patch.object(Dealer, "carry_out", lambda dealer, rounds: carry_out(dealer, timed(rounds))):
        yield seconds


def planning(label: str, job: dict[str, Any]) -> Row:
    with tempfile.TemporaryDirectory() as folder, _timed_rounds() as seconds:
        began = time.perf_counter()
        hpcopt.run(job, Path(folder, "s.h5"), quiet=True)
        whole = time.perf_counter() - began
    return {
        "planning": label,
        "job, s": whole,
        "plans, %": 100 * sum(seconds) / whole,
        "slowest round, s": max(seconds),
    }


def plans() -> list[Row]:
    wide = _job("two peaks", "cheapest", 1) | {"sweep": dict.fromkeys("ab", np.linspace(0, 1, 100))}
    wide["search"]["budget"] = 50_000
    return [planning("quickstart", _job("quickstart", "cheapest", 1)), planning("10,000 points, 50,000 runs", wide)]


def measure() -> list[Row]:
    names = ("quickstart", *SYNTHETIC)
    rows = [row for name in names for row in cheapest(name)]
    return [*rows, *map(highest, names), *map(contour, names), *map(coverage, SYNTHETIC), *plans()]
