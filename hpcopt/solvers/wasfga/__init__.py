"""WASF-GA, the weighting achievement scalarising function genetic algorithm (Ruiz, Saborido and Luque 2015).

Its genes lie in the unit cube, with one for each variable that is not fixed.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.parameters import OneOf, Parameter, Parsed, whole
from hpcopt.problems.base import FrontProblem, Problem
from hpcopt.solvers.base import Solver
from hpcopt.solvers.generations import Generations
from hpcopt.solvers.run import BUDGET, RUNNING, Run, State
from hpcopt.solvers.wasfga import whole_front
from hpcopt.solvers.wasfga.directions import weights
from hpcopt.solvers.wasfga.selection import distances, non_dominated, survivors
from hpcopt.solvers.wasfga.variation import Population, differential, guided, scattered, simulated_binary

VARIATIONS = {"de": differential, "guided": guided, "sbx": simulated_binary}
NO_REFERENCE = "none"
_TRAIL_SHARE = 0.2  # The trail is a moving average of the mean member, and this is its weight.
_MOST_BY_DOMINANCE = 3  # With more objectives than this, hardly any candidate dominates another.


def declare(problem: Problem) -> dict[str, Parameter]:
    # `hpcopt.solve` asks for the names of the settings before it refuses a problem with one cost.
    objectives = problem.objectives if isinstance(problem, FrontProblem) else ()
    defaults = problem.solver_defaults if isinstance(problem, FrontProblem) else {}

    def parse_point(value: Any) -> list[float] | str:
        if isinstance(value, Mapping):
            if not value.keys() <= set(objectives):
                raise ValueError
            value = [value.get(name, 0) for name in objectives]
        if value == NO_REFERENCE:
            return NO_REFERENCE
        if isinstance(value, str) or len(value) != len(objectives):
            raise ValueError
        return [Parameter(0).clean(number) for number in value]

    meaning = f"a list of {len(objectives)} finite numbers, a table of them by objective ({', '.join(objectives)})"
    settings = {
        "population": whole(100, at_least=4, at_most=10_000),
        "generations": whole(300, at_least=0),
        "variation": OneOf("sbx", choices=tuple(VARIATIONS)),
        "scaling": OneOf("pool", choices=("pool", "ideal")),
        "reference_point": Parsed(NO_REFERENCE, parse=parse_point, meaning=f"{meaning}, or {NO_REFERENCE!r}"),
    }
    return settings | {name: replace(settings[name], default=default) for name, default in defaults.items()}


def begin(run: Run) -> State:
    parts = run.variables.parts[run.variables.lower < run.variables.upper]
    _, first, part = np.unique(parts, return_index=True, return_inverse=True)
    return {
        "generation": np.array(0),
        "parts": first[part],
        "members": np.empty((0, len(parts))),
        "scores": np.empty((0, len(run.objective.scales))),
        "trail": np.full(len(parts), 0.5),
        "candidates": scattered(np.uint64(run.key), run.settings["population"], len(parts)),
    }


def advance(run: Run, state: State, scores: np.ndarray) -> State:
    """Pool members and scored candidates, keep the best, and breed the next candidates."""
    generation = int(state["generation"]) + 1
    pool = np.concatenate([state["members"], state["candidates"]])
    scores = np.concatenate([state["scores"], scores])
    pool, scores, judged = _by_feasibility(run, pool, scores)
    chosen, distance, vectors = _select(run, judged)
    members = pool.take(chosen, axis=0)
    drift = members.sum(axis=0) / len(members) - state["trail"]
    population = Population(members, distance.take(chosen, axis=1), vectors, drift, state["parts"])
    return {
        "generation": np.array(generation),
        "parts": state["parts"],
        "members": members,
        "scores": scores.take(chosen, axis=0),
        "trail": state["trail"] + _TRAIL_SHARE * drift,
        "candidates": VARIATIONS[run.settings["variation"]](np.uint64(run.key), generation, population),
    }


def _by_feasibility(run: Run, pool: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep infeasible rows only to fill the population, the nearest first, and judge them as infinitely bad."""
    is_broken = scores.max(axis=1) >= run.objective.ceiling
    if not run.objective.is_constrained or is_broken.all():  # Their scores then rank them by violation.
        return pool, scores, scores
    kept = np.argsort(np.where(is_broken, scores.max(axis=1), 0), kind="stable")
    kept = kept[: max(run.settings["population"], int((~is_broken).sum()))]
    return pool[kept], scores[kept], np.where(is_broken[kept, None], np.inf, scores[kept])


def _select(run: Run, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the survivors, the distances of all rows, and each survivor's weight vector."""
    count, reference = run.settings["population"], run.settings["reference_point"]
    from_ideal = run.settings["scaling"] == "ideal"
    if reference == NO_REFERENCE and not from_ideal:
        ranks, distance = whole_front.ranked(scores)
        if scores.shape[1] <= _MOST_BY_DOMINANCE:
            chosen = whole_front.spread_out(ranks, distance, count)
            return chosen, distance, whole_front.own_weights(ranks[chosen], distance[:, chosen])
    else:
        if reference == NO_REFERENCE:  # Take zeros, unless some score lies below them.
            reference = np.fmin.reduce(np.where(np.isfinite(scores), scores, 0), initial=0) * 1.01
        distance = distances(scores, np.array(reference), run.objective.scales, from_ideal)
    vectors = weights(count, scores.shape[1])
    return survivors(distance, vectors), distance, vectors


def _decoded(run: Run, genes: np.ndarray) -> np.ndarray:
    lower, upper = run.variables.lower, run.variables.upper
    shares = np.zeros((len(genes), len(lower)))
    shares[:, lower < upper] = genes
    return np.minimum(lower + shares * (upper - lower), upper)


def finish(run: Run, state: State) -> None:
    """Set the run's front: the members that no other dominates, less strays from the reference point's region."""
    kept, reference = non_dominated(state["scores"]), run.settings["reference_point"]
    if reference != NO_REFERENCE:
        offsets = state["scores"][kept] - reference
        for inside in ((offsets <= 0).all(axis=1), (offsets >= 0).all(axis=1)):
            if 2 * inside.sum() > len(kept):  # Otherwise the search has not found the region, or there is none.
                kept = kept[inside]
                break
    run.front = state["scores"][kept], run.allowed(_decoded(run, state["members"][kept]))
    run.evaluations = int(state["generation"]) * run.settings["population"]  # Older checkpoints have no count.


solver = Solver(
    settings=declare,
    search=Generations(
        begin,
        advance,
        status=lambda run, state: RUNNING if state["generation"] <= run.settings["generations"] else BUDGET,
        candidates=lambda run, state: _decoded(run, state["candidates"]),
        share_done=lambda run, state: float(state["generation"] / (run.settings["generations"] + 1)),
        finish=finish,
    ),
    forms=("front",),
    effort=lambda settings: settings["population"] * (settings["generations"] + 1),
)
