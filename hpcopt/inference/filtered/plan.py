"""Plans the further runs of a fit by particle filters. Each round's filters are dealt to the ranks, and saved."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from hpcopt.inference.filtered import profiles
from hpcopt.inference.filtered.descent import RADIUS, Advance, Asking, Care, Cloud, MeanCost, descend, measure
from hpcopt.inference.kinds import MakeRun, Planning, RunKind, T
from hpcopt.planning.lockstep import Lockstep
from hpcopt.store.records import State

FEWEST_PARTICLES, MOST_PARTICLES, _MOST_AT_FIRST = 256, 32_768, 2048
_WANTED_SD = 0.4  # Particles are chosen so that the cost of one filter has this standard deviation.
_PARTICLES_IN_A_RUN = 50_000  # A run has about so many particles over all its filters.
_MOST_ROUNDS, _MOST_RESTARTS, _UNSETTLED = 60, 5, 0.25
_OVERSAMPLED, _WIDER = 4, 1.4  # The candidates for bands are picked from so many times as many, spread so much wider.


class FilterPlan:
    def __init__(self, run: MakeRun, start: State) -> None:
        """`start` is the deterministic fit."""
        self._run, self._filters, self._seed = run, 0, int(start["seed"])
        self._cloud = Cloud(start["centre"], np.diag(start["spreads"]), start["lower"], start["upper"])
        self._is_given, self._particles = bool(start["particles"]), int(start["particles"]) or 2 * FEWEST_PARTICLES

    def steps(self, profiled: Sequence[int], draws: int) -> Planning[State]:
        """Find the optimum, its profiles, and so many draws of the parameters for the bands."""
        rng, sides = np.random.default_rng(self._seed), [(entry, side) for entry in profiled for side in (-1, 1)]
        yield from self._choose_particles(_MOST_AT_FIRST)
        (found,) = yield from self._together([descend(self._cloud, rng, Care(), _MOST_ROUNDS)])
        self._cloud, followed, is_settled = found.cloud, list[profiles.ProfileSide](), False
        for attempt in range(_MOST_RESTARTS):
            yield from self._choose_particles(MOST_PARTICLES)
            ((found, bias, best),) = yield from self._together([self._optimum(rng)])
            self._cloud, streams = found.cloud, rng.spawn(len(sides))
            if not np.isfinite(best.cost + found.gain):
                break
            if best.sd > 2 * _WANTED_SD and not self._is_given and self._particles < MOST_PARTICLES and attempt < 2:
                continue
            size, spreads = len(found.cloud.centre), np.linalg.norm(found.cloud.axes, axis=1)
            (linear,) = yield [self._run(RunKind.LINEARISE, {}, centre=found.cloud.centre, spreads=spreads)]
            plans = [
                profiles.follow(found.cloud, best, entry, side, own)
                if entry < size
                else profiles.follow_along(found.cloud, best, linear["gradients"][entry - size], side, own)
                for (entry, side), own in zip(sides, streams, strict=True)
            ]
            followed = yield from self._together(plans)
            if not (better := [one for one in followed if one.is_better]):
                is_settled = found.gain < _UNSETTLED
                break
            lowest = min(better, key=lambda one: one.costs[-1])
            self._cloud, followed = found.cloud._replace(centre=lowest.candidates[-1]), []
        (drawn,) = yield from self._together([_draws(found.cloud, rng, draws * bool(np.isfinite(best.cost)))])
        given = {
            "centre": found.cloud.centre,
            "hessian": found.hessian,
            "noise": found.gradient_covariance,
            "bias": bias,
        }
        given |= {name: np.array(value) for name, value in (best._asdict() | {"is_settled": is_settled}).items()}
        for side, one in zip(sides, followed, strict=False):
            given |= {f"{name} {side}": np.asarray(getattr(one, name)) for name in ("end", "candidates", "costs")}
        (results,) = yield [self._run(RunKind.CONCLUDE_FILTERS, given, drawn=drawn, particles=self._particles)]
        return results

    def _optimum(self, rng: np.random.Generator) -> Asking[tuple[Advance, np.ndarray, MeanCost]]:
        """Also return the last move. That took away about as much of the cloud's bias as is left."""
        found = before = yield from descend(self._cloud, rng, Care(), _MOST_ROUNDS, 2)
        for care in (Care(0.55, 4), Care(0.35, 16)) if found.gain < np.inf else ():
            before, found = found, (yield from descend(found.cloud, rng, care, 6))
        return found, found.cloud.centre - before.cloud.centre, (yield from measure(found.cloud.centre, 128))

    def _choose_particles(self, most: int) -> Planning[None]:
        for _ in range(0 if self._is_given else 3):
            (found,) = yield from self._together([measure(self._cloud.centre, 32)])
            wanted = np.clip(self._particles * min((found.sd / _WANTED_SD) ** 2, 8), FEWEST_PARTICLES, most)
            before, self._particles = self._particles, 64 * math.ceil(wanted / 64)
            if self._particles <= 1.5 * before:
                return

    def _together(self, searches: Sequence[Asking[T]]) -> Planning[list[T]]:
        """Have all that the searches ask for in a round computed side by side."""
        lockstep = Lockstep(searches)
        while lockstep.asking:
            runs = {number: self._filter_runs(*asked) for number, asked in lockstep.asking.items()}
            outputs = iter((yield list(itertools.chain(*runs.values()))))
            lockstep.answer({
                number: np.concatenate([next(outputs)["costs"] for _ in some]) for number, some in runs.items()
            })  # fmt: skip
        return [lockstep.found[number] for number in range(len(searches))]

    def _filter_runs(self, candidates: np.ndarray, boost: int) -> list[State]:
        """Each filter gets a number of its own, from which its key follows."""
        first, self._filters, particles = self._filters, self._filters + len(candidates), boost * self._particles
        size = max(1, _PARTICLES_IN_A_RUN // particles)
        return [
            self._run(RunKind.FILTER, {}, candidates=candidates[at : at + size], first=first + at, particles=particles)
            for at in range(0, len(candidates), size)
        ]


def _draws(cloud: Cloud, rng: np.random.Generator, count: int) -> Asking[np.ndarray]:
    """Draw candidates in proportion to their likelihood, by weighing those of a wider cloud."""
    normals = rng.standard_normal((50 * count, len(cloud.centre)))
    candidates = cloud.centre + normals @ cloud.axes.T * (_WIDER / RADIUS)
    (kept,) = np.nonzero(((cloud.lower <= candidates) & (candidates <= cloud.upper)).all(axis=1))
    if not len(kept := kept[: _OVERSAMPLED * count]):
        return candidates[:0]
    logarithms = (normals[kept] ** 2).sum(axis=1) / 2 - (yield candidates[kept], 1)
    if not np.isfinite(logarithms).any():
        return candidates[:0]
    sums = np.cumsum(np.exp(logarithms - logarithms.max()))
    return np.asarray(candidates[kept[np.searchsorted(sums, (np.arange(count) + rng.random()) / count * sums[-1])]])
