"""Where the chains begin: at draws from the normal approximations about the optima that the starts have found."""

from typing import NamedTuple

import numpy as np

from hpcopt.inference.joint.groups import JointGroups
from hpcopt.inference.optimum import with_sds
from hpcopt.inference.posterior.chains import Proposals, chosen_particles
from hpcopt.inference.posterior.target import PosteriorTarget
from hpcopt.sampling.moves import unbounded
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.lm.state import Rules
from hpcopt.store.records import State

_SD_RANGE = np.log(1e3)  # An sd that has no bounds of the user's stays within this of its logarithm at the optimum.
_MOST_MODES, _NEGLIGIBLE = 8, 9.0  # An optimum whose mass seems smaller by this logarithm gets no chains.
_SCATTERED = 256
_MANY_GROUPS = 16
# Each of these has the chains, the draws that each keeps, the effective sample size to aim at, and the steps in a leg.
_USUAL, _OF_MANY_GROUPS, _OF_FILTERS = (64, 256, 12_000, 512), (32, 128, 4_000, 128), (8, 512, 1_600, 128)


class _Mode(NamedTuple):
    """An optimum. Each array has the group first."""

    x: np.ndarray
    precision: np.ndarray
    cost: float

    @property
    def mass(self) -> float:
        """The logarithm of the mass, as far as a normal density tells."""
        return float(-self.cost - np.linalg.slogdet(self.precision)[1].sum() / 2)


def start_chains(groups: JointGroups, given: State, rng: np.random.Generator) -> State:
    problem, x, size = groups.problem, given["x"], groups.variables.size
    ends = np.stack([x - _SD_RANGE, x + _SD_RANGE], 1)
    ends[:, :, :size] = groups.variables.lower, groups.variables.upper
    is_filtered = problem.model.is_random(groups.values[0])
    chains, *sizes = (
        _OF_FILTERS if is_filtered else _OF_MANY_GROUPS if len(problem.data.series) > _MANY_GROUPS else _USUAL
    )
    target = PosteriorTarget(groups, ends, 0)
    clusters = [_scattered(target, mode, chains, rng) for mode in _modes(groups, given, ends)]
    free = np.stack([clusters[chain % len(clusters)][:, chain] for chain in range(chains)], 1)
    particles = chosen_particles(groups, ends, free, 0, rng) if is_filtered else 0
    state = {"free": free, "costs": np.full(free.shape[:2], np.nan), "ends": ends, "particles": np.array(particles)}
    return state | Proposals.around(groups.is_shared, clusters).state() | {"sizes": np.array(sizes)}


def _modes(groups: JointGroups, given: State, ends: np.ndarray) -> list[_Mode]:
    """Return the optimum, and each rival that lies apart from the better ones and may hold some of the mass."""
    rivals = np.array([groups.variables.searched(row) for row in given["rivals"]]).reshape(-1, groups.variables.size)
    found, count = [], len(ends)
    for objective, x, own in zip(groups.objectives, given["x"], ends, strict=True):
        starts = objective.whole(np.vstack([x[: groups.variables.size], rivals]))
        here = descend(objective, starts, Rules(iterations=0, expected=True))
        filled = np.clip(with_sds(groups.problem, objective, starts), *own)
        found.append((filled, here.cost, np.nan_to_num(here.gradient), np.nan_to_num(here.matrix)))
    xs, costs, gradients, matrices = (np.stack(part, 1) for part in zip(*found, strict=True))
    # The bounds limit a direction that is flat, and a slope limits a variable that it presses against its bound.
    gradients = np.where(groups.is_shared, gradients.sum(axis=1, keepdims=True), gradients)
    least = (12 / (ends[:, 1] - ends[:, 0]) ** 2 + gradients**2) / np.where(groups.is_shared, count, 1)
    modes: list[_Mode] = []
    for mode in map(_Mode, xs, matrices + least[:, :, None] * np.eye(xs.shape[2]), costs.sum(axis=1)):
        gaps = [(mode.x - one.x)[0] @ one.precision[0] @ (mode.x - one.x)[0] for one in modes]
        if not modes or (min(gaps) > 9 + xs.shape[2] and mode.mass > modes[0].mass - _NEGLIGIBLE):
            modes.append(mode)
    return modes[:_MOST_MODES]


def _scattered(target: PosteriorTarget, mode: _Mode, fewest: int, rng: np.random.Generator) -> np.ndarray:
    """Draw positions about a mode, shaped (group, draw, entry), and leave out those that fit far too badly."""
    is_shared, (count, size) = target.groups.is_shared, mode.x.shape
    own, shared = np.flatnonzero(~is_shared), np.flatnonzero(is_shared)
    blocks = mode.precision[:, own][:, :, own]
    slopes = -np.linalg.solve(blocks, mode.precision[:, own][:, :, shared])
    precision = (mode.precision[:, shared][:, :, shared] + mode.precision[:, shared][:, :, own] @ slopes).sum(axis=0)
    x = np.repeat(mode.x[:, None], max(_SCATTERED, 4 * size), axis=1)
    x[:, :, shared] = _inside(x[0][:, shared], precision, target.ends[0][:, shared], rng)
    free, costs = np.empty(x.shape), np.empty(x.shape[:2])
    for group, ends in enumerate(target.ends):
        centres = mode.x[group, own] + (x[group][:, shared] - mode.x[group, shared]) @ slopes[group].T
        x[group][:, own] = _inside(centres, blocks[group], ends[:, own], rng)
        for _ in range(20):
            free[group] = unbounded(x[group], ends)
            costs[group] = target.costs(group, free[group], np.empty(0, np.uint64))
            if not (is_lost := ~np.isfinite(costs[group])).any():
                break
            x[group][np.ix_(is_lost, own)] = (x[group][np.ix_(is_lost, own)] + centres[is_lost].clip(*ends[:, own])) / 2
    totals = np.sort(total := costs.sum(axis=0))
    return np.asarray(free[:, ~(total > max(totals[2 * fewest], totals[10] + 10 + 5 * np.sqrt(count * size)))])


def _inside(centres: np.ndarray, precision: np.ndarray, ends: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a normal row about each centre. One that falls outside the ends is drawn again, and at last folded back."""
    scales = np.sqrt(np.abs(np.diag(precision)))
    values, vectors = np.linalg.eigh(precision / np.outer(scales, scales))
    axes, (low, high) = (vectors / np.sqrt(values.clip(1e-12))).T / scales, ends
    rows, is_outside = centres.copy(), np.ones(len(centres), bool)
    for _ in range(8):
        rows[is_outside] = centres[is_outside] + rng.standard_normal((is_outside.sum(), len(scales))) @ axes
        is_outside = ((rows < low) | (rows > high)).any(axis=1)
    return np.where((rows < low) | (rows > high), high - np.abs((rows - low) % (2 * (high - low)) - (high - low)), rows)
