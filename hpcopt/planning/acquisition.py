"""How a round of a search is shared among the settings, given the surfaces so far."""

import math

import numpy as np
from scipy.special import ndtr

from hpcopt.analysis.statistics.goals import Goal, Surfaces
from hpcopt.analysis.statistics.standing import TIE

_DRAWS = 96
_MARGIN = 0.7  # A setting is adequate if it is this many standard errors above the level.


def acquisition_weights(surfaces: Surfaces, goal: Goal, among: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Weigh each setting by how much further runs there are likely to tell about the answer."""
    surface = surfaces.surface()
    among = among & surfaces.mostly_succeeds & ~(surface.likelihood.is_exact & (surface.pooled.runs > 0))
    if not among.any():
        return np.zeros(len(among))
    if goal.kind == "contour":
        # The chance of being on the wrong side, times the room that is left to learn.
        return np.asarray(among * ndtr(-np.abs(surface.margin(goal.level))) * surface.posterior.error)
    # Thompson sampling: a setting's weight is the chance that it is the answer.
    # Among many coordinates, some untried corner would win nearly every draw, so the draws are made to stray less.
    draws = surface.draws(_DRAWS, rng, min(1, math.sqrt(2 / max(len(surfaces.places.names), 1))))
    merit = -draws if goal.kind == "lowest" else draws
    if goal.kind == "fastest":
        merit = draws / surfaces.spent[:, None]
    winners = np.where(among[:, None], merit, -np.inf).argmax(axis=0)
    if goal.kind == "cheapest":
        # A setting just at the level could never be shown to be above it.
        scale = surface.likelihood
        needed = scale.from_latent(scale.to_latent(goal.level) + _MARGIN * surface.posterior.error)
        is_adequate = among[:, None] & (draws > needed[:, None])
        costs = np.where(is_adequate, surfaces.costs[:, None], np.inf)
        is_tied = is_adequate & (costs <= TIE * costs.min(axis=0))
        if not goal.variable and is_tied.sum(axis=0).mean() > 4:
            merit = draws / surfaces.spent[:, None]
        winners = np.where(is_tied.any(axis=0), np.where(is_tied, merit, -np.inf).argmax(axis=0), winners)
    wins = np.bincount(winners, minlength=len(among)).astype(float)
    # More runs at a leader that is already well known would teach little, unless it must be shown above a level.
    return wins if goal.kind == "cheapest" else np.asarray(wins * surface.posterior.error**2)


def allocate(weights: np.ndarray, batches: int, room: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give out whole batches in proportion to the weights, and no more to a setting than it has room for."""
    given = np.zeros(len(weights), np.int64)
    while (left := batches - int(given.sum())) and (open_weights := weights * (given < room)).any():
        ends = np.cumsum(open_weights)
        marks = (np.arange(left) + rng.random()) / left * ends[-1] * (1 - 1e-12)
        given = np.minimum(given + np.bincount(np.searchsorted(ends, marks, "right"), minlength=len(given)), room)
    return given
