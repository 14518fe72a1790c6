"""The cross-entropy method: draw, keep the elite, refit. One loop serves every family of distributions."""

from collections.abc import Callable

import numpy as np

from hpcopt.errors import InputError
from hpcopt.parameters import Choice, Parameter, whole
from hpcopt.problems.base import Values
from hpcopt.problems.landscape import Landscape
from hpcopt.problems.sampled import SampledProblem
from hpcopt.solvers.base import Outcome, Settings, Solver, Tally, generator
from hpcopt.solvers.families import Categoricals, Family, Normals, Tours

MOST_NUMBERS = 10_000_000  # in one iteration's samples
_LEADERS, _FINAL_ROUNDS = 3, 10


def search(
    family: Family, costs_of: Callable[[np.ndarray], np.ndarray], settings: Settings, rng: np.random.Generator
) -> np.ndarray:
    """Returns the last elite, best first."""
    for _ in range(settings["iterations"]):
        samples = family.draw(rng, settings["samples"])
        elite = samples[np.argsort(costs_of(samples), kind="stable")[: settings["elite"]]]
        family.refit(elite, settings["smoothing"])
        if family.spread() < settings["tolerance"]:
            break
    return elite


def _search_bounded(landscape: Landscape, settings: Settings, rng: np.random.Generator, tally: Tally) -> None:
    def costs_of(samples: np.ndarray) -> np.ndarray:
        samples[:] = landscape.nearest(samples)
        costs = landscape.costs(samples)
        tally.offer(samples, costs)
        return costs

    space = landscape.space
    if settings["mode"] == "joint" or space.width == 1:
        search(Normals(space.low, space.high), costs_of, settings, rng)
        return
    combined = landscape.baseline.copy()
    for control in range(space.width):
        free = np.arange(landscape.size) % space.width == control
        low, high = (np.where(free, bound, landscape.baseline) for bound in (space.low, space.high))
        combined[free] = search(Normals(low, high), costs_of, settings, rng)[0, free]
    costs_of(combined[None])


def solve(landscape: Landscape, settings: Settings, keys: np.ndarray, targets: np.ndarray) -> Outcome:
    _check_size(settings, landscape.size)
    outcome = Outcome.blank(len(keys), landscape.size, len(targets))
    for run, key in enumerate(keys.tolist()):
        _search_bounded(landscape, settings, generator(key), Tally(outcome, run, targets))
    return outcome


def solve_sampled(
    problem: SampledProblem, values: Values, settings: Settings, keys: np.ndarray, targets: np.ndarray
) -> Outcome:
    """The search sees only simulated costs. The exact cost of its answer is worked out afterwards."""
    options = problem.options(values)
    _check_size(settings, len(options))
    outcome = Outcome.blank(len(keys), len(options), len(targets))

    def run(rng: np.random.Generator, tally: Tally) -> None:
        leaders = []

        def costs_of(samples: np.ndarray) -> np.ndarray:
            tally.count(len(samples))
            costs = problem.simulated_costs(values, samples, rng)
            leaders.append(samples[np.argsort(costs, kind="stable")[:_LEADERS]])
            return costs

        search(Tours(options) if problem.form == "permutation" else Categoricals(options), costs_of, settings, rng)
        # Noisy costs of different iterations cannot be compared, so their leaders meet again on fresh trials.
        finalists = np.unique(np.concatenate(leaders), axis=0)
        answer = finalists[np.argmin(sum(costs_of(finalists) for _ in range(_FINAL_ROUNDS)))]
        tally.offer(answer[None], np.array([problem.exact_cost(values, answer)]))

    for number, key in enumerate(keys.tolist()):
        run(generator(key), Tally(outcome, number, targets))
    return outcome


def _check_size(settings: Settings, size: int) -> None:
    if settings["samples"] * size > MOST_NUMBERS:
        raise InputError(f"solver.samples = {settings['samples']}: at most {MOST_NUMBERS // size} on this problem")


def check(settings: Settings) -> None:
    if settings["elite"] > settings["samples"]:
        raise InputError(f"solver.elite = {settings['elite']}: expected at most solver.samples, {settings['samples']}")


def prepare(landscape: Landscape, settings: Settings) -> None:
    _check_size(settings, landscape.size)
    landscape.costs(landscape.nearest(landscape.baseline)[None])


solver = Solver(
    settings={
        "samples": whole(500, at_least=2),
        "elite": whole(50),
        "smoothing": Parameter(0.7, above=0, at_most=1),
        "tolerance": Parameter(1e-5, at_least=0),
        "iterations": whole(500),
        "mode": Choice("joint", ("joint", "separate")),
    },
    solve=solve,
    effort=lambda settings: settings["samples"] / settings["smoothing"],
    check=check,
    prepare=prepare,
)
