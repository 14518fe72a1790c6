"""Simulated annealing: its settings, and its first temperature."""

import math
import warnings
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.memory import LANES
from hpcopt.parameters import Parameter, Parsed, whole
from hpcopt.problems.landscape import Landscape
from hpcopt.solvers.base import Outcome, Settings, Solver, generator
from hpcopt.solvers.moves import MOVE_SETTINGS
from hpcopt.solvers.sa.annealing import Schedule, anneal, lay_out

UPHILL_MOVES = 1000
_MOST_TRIAL_MOVES = 100_000


def mean_rise(landscape: Landscape, max_steps: int, entries: int) -> float:
    """The mean rise of uphill moves from random starts. Its stream is fixed, so every run gets the same."""
    if (known := landscape.memo.get((max_steps, entries))) is not None:
        return float(known)
    rng, top, rises = generator(0), landscape.space.top, np.empty(0)
    batch = np.arange(min(500, max(8, 200_000 // landscape.size)))
    for _ in range(_MOST_TRIAL_MOVES // len(batch)):
        codes = rng.integers(0, top + 1, (len(batch), len(top)))
        before = landscape.costs(landscape.levels(codes))
        for entry in rng.integers(0, len(top), (entries, len(batch))):
            shifts = rng.integers(1, max_steps + 1, len(batch)) * rng.choice([-1, 1], len(batch))
            codes[batch, entry] = np.clip(codes[batch, entry] + shifts, 0, top[entry])
        after = landscape.costs(landscape.levels(codes))
        uphill = (after > before) & (after < np.inf)
        rises = np.append(rises, after[uphill] - before[uphill])
        if len(rises) >= UPHILL_MOVES:
            break
    if not len(rises):
        raise InputError(
            f"the cost is flat or not finite: none of {_MOST_TRIAL_MOVES:,} moves raised it, so sa cannot start"
        )
    landscape.memo[max_steps, entries] = rise = math.fsum(rises[:UPHILL_MOVES]) / len(rises[:UPHILL_MOVES])
    return rise


def schedule(landscape: Landscape, settings: Settings) -> Schedule:
    first = -mean_rise(landscape, settings["max_steps"], settings["entries"]) / math.log(settings["acceptance"])
    if first <= settings["final_temperature"]:
        raise InputError(
            f"solver.final_temperature = {settings['final_temperature']!r}: expected less than the first "
            f"temperature, which is {first:.3g} on this problem"
        )
    chain = max(100, 2 * landscape.size) if settings["chain"] == "auto" else settings["chain"]
    return Schedule(
        first, settings["final_temperature"], settings["alpha"], chain, settings["max_steps"], settings["entries"]
    )


def solve(landscape: Landscape, settings: Settings, keys: np.ndarray, targets: np.ndarray) -> Outcome:
    plan, outcome = schedule(landscape, settings), Outcome.blank(len(keys), landscape.size, len(targets))
    lanes = lay_out(landscape.size, plan.entries)
    for first in range(0, len(keys), LANES):
        block = slice(first, first + LANES)
        lanes.keys[:] = np.resize(keys[block], LANES)  # spare lanes repeat real runs, so can raise nothing new
        anneal(landscape.space, plan, lanes, targets, Outcome(*(array[block] for array in outcome)))
    return outcome._replace(solution=landscape.levels(outcome.solution))


def prepare(landscape: Landscape, settings: Settings) -> None:
    plan = schedule(landscape, settings)
    if plan.first_temperature < 100 * plan.final_temperature:
        warnings.warn(
            f"sa starts at temperature {plan.first_temperature:.2g} and ends at {plan.final_temperature:.2g}, so it "
            f"hardly cools. Lower solver.final_temperature, say to {plan.first_temperature / 1e6:.0e}",
            stacklevel=2,
        )
    brief = {**settings, "chain": 1, "alpha": 1e-300}
    solve(landscape, brief, np.zeros(1, np.uint64), np.empty(0))


def _chain(value: Any) -> Any:
    return value if value == "auto" else whole(1).clean(value)


solver = Solver(
    settings={
        "alpha": Parameter(0.99, above=0, below=1),
        "chain": Parsed("auto", _chain, "a whole number from 1 to 1000000000, or 'auto'"),
        "acceptance": Parameter(0.96, above=0, below=1),
        "final_temperature": Parameter(1e-5, at_least=1e-300),
        **MOVE_SETTINGS,
    },
    solve=solve,
    width=LANES,
    effort=lambda settings: (100 if settings["chain"] == "auto" else settings["chain"]) / -math.log(settings["alpha"]),
    prepare=prepare,
)
