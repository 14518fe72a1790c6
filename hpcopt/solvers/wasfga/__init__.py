"""WASF-GA, the weighting achievement scalarising function genetic algorithm (Ruiz, Saborido and Luque 2015).

It searches the unit cube and never sees the problem: the caller scores `state["candidates"]` and hands the scores back.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.parameters import Choice, Parameter, Parsed, whole
from hpcopt.solvers.wasfga.directions import weights
from hpcopt.solvers.wasfga.selection import distances, non_dominated, survivors
from hpcopt.solvers.wasfga.variation import Population, differential, guided, scattered, simulated_binary

State = dict[str, np.ndarray]

VARIATIONS = {"de": differential, "guided": guided, "sbx": simulated_binary}
_TRAIL_SHARE = 0.2  # the trail is a moving average of the mean member


def declare_settings(objectives: list[str], variation: str, scaling: str) -> dict[str, Parameter]:
    """The settings for a problem with these objectives, given the default variation and scaling."""

    def parse_point(value: Any) -> list[float]:
        if isinstance(value, Mapping):
            if not value.keys() <= set(objectives):
                raise ValueError
            value = [value.get(name, 0) for name in objectives]
        if isinstance(value, str) or len(value) != len(objectives):
            raise ValueError
        return [Parameter(0).clean(number) for number in value]

    meaning = f"a list of {len(objectives)} finite numbers, or a table of them by objective ({', '.join(objectives)})"
    return {
        "population": whole(100, at_least=4, at_most=10_000),
        "generations": whole(300, at_least=0),
        "variation": Choice(variation, choices=tuple(VARIATIONS)),
        "scaling": Choice(scaling, choices=("pool", "ideal")),
        "reference_point": Parsed([0.0] * len(objectives), parse=parse_point, meaning=meaning),
    }


def begin(settings: Mapping[str, Any], key: int, parts: np.ndarray, objectives: int) -> State:
    """Genes with the same number in `parts` depend on each other closely."""
    genes = len(parts)
    _, first, part = np.unique(parts, return_index=True, return_inverse=True)
    return {
        "generation": np.array(0),
        "parts": first[part],
        "members": np.empty((0, genes)),
        "scores": np.empty((0, objectives)),
        "trail": np.full(genes, 0.5),
        "candidates": scattered(np.uint64(key), settings["population"], genes),
    }


def advance(settings: Mapping[str, Any], key: int, state: State, scores: np.ndarray, scales: np.ndarray) -> State:
    """Pool members and scored candidates, keep the best, and breed the next candidates.

    `scales` are the sizes of the objectives, for the "ideal" scaling.
    """
    generation = int(state["generation"]) + 1
    pool = np.concatenate([state["members"], state["candidates"]])
    scores = np.concatenate([state["scores"], scores])
    vectors = weights(settings["population"], scores.shape[1])
    distance = distances(scores, np.array(settings["reference_point"]), scales, settings["scaling"] == "ideal")
    chosen = survivors(distance, vectors)
    members = pool.take(chosen, axis=0)
    drift = members.sum(axis=0) / len(members) - state["trail"]
    population = Population(members, distance.take(chosen, axis=1), vectors, drift, state["parts"])
    return {
        "generation": np.array(generation),
        "parts": state["parts"],
        "members": members,
        "scores": scores.take(chosen, axis=0),
        "trail": state["trail"] + _TRAIL_SHARE * drift,
        "candidates": VARIATIONS[settings["variation"]](np.uint64(key), generation, population),
    }


def front(settings: Mapping[str, Any], state: State) -> tuple[np.ndarray, np.ndarray]:
    """The scores and genes of the members that no other dominates, less strays from the reference point's region."""
    kept = non_dominated(state["scores"])
    offsets = state["scores"][kept] - settings["reference_point"]
    for inside in ((offsets <= 0).all(axis=1), (offsets >= 0).all(axis=1)):
        if 2 * inside.sum() > len(kept):  # else the search has not found the region, or there is none
            kept = kept[inside]
            break
    return state["scores"][kept], state["members"][kept]
