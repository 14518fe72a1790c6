"""Advances the chains, and learns from their draws. Arrays of positions are shaped (group, chain, ..., entry).

A step moves the shared parameters, if there are any, and then each group's own. A group's own parameters follow the
shared ones along their regression on those, so that the two kinds of move hardly hold each other back.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.inference.curves import padded
from hpcopt.inference.filtered.plan import MOST_PARTICLES
from hpcopt.inference.filtered.runs import FilteredFit
from hpcopt.inference.joint.groups import JointGroups
from hpcopt.inference.posterior.target import PosteriorTarget
from hpcopt.sampling.convergence import mixing
from hpcopt.sampling.mixtures import Mixture
from hpcopt.sampling.moves import DRAW, MOVES, WALK, kind_of_move, propose
from hpcopt.store.records import State

# A proposal is learnt if this share of its draws is accepted, and each number of a component rests on so many points.
_JUMPING, _WELL_KNOWN = 0.3, 20
_FEWEST_PARTICLES, _FIRST_PARTICLES, _PILOTS = 64, 256, 12
_WANTED_VARIANCE = 0.6  # Particles are chosen so that an estimate of the whole cost has this variance.
_ASTRAY = 12.0  # A chain is astray if its cost is higher than most by this and twice the number of its entries.


class Proposals(NamedTuple):
    """The proposals of all blocks: one for each group's own entries, and then one for the shared entries."""

    mixtures: list[Mixture | None]  # A block without entries has none.
    slopes: np.ndarray  # This says how each group's own entries follow the shared ones.

    @classmethod
    def around(cls, is_shared: np.ndarray, clusters: list[np.ndarray]) -> "Proposals":
        slopes = _slopes(is_shared, clusters[0])
        blocks = zip(*(_blocks(is_shared, slopes, points) for points in clusters), strict=True)
        return cls([Mixture.around(block) if block[0].size else None for block in blocks], slopes)

    @classmethod
    def of(cls, state: State) -> "Proposals":
        count, own, shared = state["slopes"].shape
        pairs = zip(state["mixtures"], [*[own] * count, shared], strict=True)
        return cls([Mixture.unpacked(packed, size) if size else None for packed, size in pairs], state["slopes"])

    def state(self) -> State:
        return {
            "mixtures": padded([one.packed() if one else np.empty(0) for one in self.mixtures]),
            "slopes": self.slopes,
        }


def _slopes(is_shared: np.ndarray, points: np.ndarray) -> np.ndarray:
    centred = points - points.mean(axis=1, keepdims=True)
    return np.swapaxes(np.linalg.pinv(centred[0][:, is_shared]) @ centred[:, :, ~is_shared], 1, 2)


def _following(slopes: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Multiply without BLAS, whose result for one chain could depend on how many are computed with it."""
    return np.asarray((slopes[..., None, :, :] * shared[:, None]).sum(axis=-1))


def _blocks(is_shared: np.ndarray, slopes: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """Split points shaped (group, point, entry) into what the proposal of each block sees."""
    shared = points[0][:, is_shared]
    return [*(points[:, :, ~is_shared] - shared @ np.swapaxes(slopes, 1, 2)), shared]


def advance_chains(groups: JointGroups, inputs: list[State], keys: np.ndarray) -> list[State]:
    """Take the steps of one leg. The runs' chains go together, to fill the lanes, and have these keys."""
    given, is_shared = inputs[0], groups.is_shared
    target = PosteriorTarget(groups, given["ends"], int(given["particles"]))
    free, costs = (np.concatenate([one[name] for one in inputs], axis=1) for name in ("free", "costs"))
    first, count, thinning, since = (int(given[name]) for name in ("first", "count", "thinning", "since"))
    mixtures, slopes, last = given["mixtures"], given["slopes"], len(free)
    for group in np.flatnonzero(np.isnan(costs).any(axis=1)).tolist():
        fresh = target.costs(group, free[group], keys ^ np.uint64(first))
        costs[group] = np.where(np.isnan(costs[group]), fresh, costs[group])
    accepted, draws = (
        np.zeros((last + 1, MOVES, 2, len(keys))),
        [],
    )  # This has a count of tries beside that of successes.
    blocks = [*[last] * bool(is_shared.any()), *range(last * (not is_shared.all()))]
    with np.errstate(invalid="ignore"):
        for step in range(first, first + count):
            for block in blocks:
                if block == last:
                    is_taken = _move_shared(target, mixtures[block], slopes, keys, step, free, costs)
                else:
                    is_taken = _move_own(
                        target, block, mixtures[block], slopes[block], keys, step, free[block], costs[block]
                    )
                counts = accepted[block, kind_of_move(mixtures[block], step)]
                counts[0] += is_taken
                counts[1] += 1
            if (step + 1 - since) % thinning == 0:
                draws.append(free.copy())
    kept = np.stack(draws, 2) if draws else np.empty((*costs.shape, 0, free.shape[2]))
    return [
        {
            "free": free[:, part],
            "costs": costs[:, part],
            "draws": kept[:, part],
            "accepted": accepted[..., part].sum(-1),
        }
        for part in np.split(np.arange(len(keys)), len(inputs))
    ]


def _move_own(
    target: PosteriorTarget,
    group: int,
    mixture: np.ndarray,
    slopes: np.ndarray,
    keys: np.ndarray,
    step: int,
    free: np.ndarray,
    costs: np.ndarray,
) -> np.ndarray:
    """Move one group's own entries, in place, and flag the chains that have moved."""
    if slopes.size:
        is_shared, trials = target.groups.is_shared, free.copy()
        shift = _following(slopes, free[:, is_shared])
        moved, allowances, streams = propose(mixture, keys, group, step, free[:, ~is_shared] - shift)
        trials[:, ~is_shared] = moved + shift
    else:
        trials, allowances, streams = propose(mixture, keys, group, step, free)
    found = target.costs(group, trials, streams)
    is_taken = found - costs < allowances
    np.copyto(free, trials, where=is_taken[:, None])
    np.copyto(costs, found, where=is_taken)
    return np.asarray(is_taken)


def _move_shared(
    target: PosteriorTarget,
    mixture: np.ndarray,
    slopes: np.ndarray,
    keys: np.ndarray,
    step: int,
    free: np.ndarray,
    costs: np.ndarray,
) -> np.ndarray:
    is_shared, trials = target.groups.is_shared, free.copy()
    current = free[0][:, is_shared]
    moved, allowances, streams = propose(mixture, keys, len(free), step, current)
    trials[:, :, is_shared] = moved
    trials[:, :, ~is_shared] += _following(slopes, moved - current)
    found = np.array([target.costs(group, rows, streams) for group, rows in enumerate(trials)])
    is_taken = np.cumsum(found, axis=0)[-1] - np.cumsum(costs, axis=0)[-1] < allowances  # These sums keep their order.
    free[:, is_taken], costs[:, is_taken] = trials[:, is_taken], found[:, is_taken]
    return np.asarray(is_taken)


def review_chains(groups: JointGroups, given: State, rng: np.random.Generator) -> State:
    """Measure how well a window has mixed. Return that, with the state from which the next window would begin."""
    draws, is_shared, before = given["draws"], groups.is_shared, Proposals.of(given)
    (count, chains, length, size), particles = draws.shape, int(given["particles"])
    target = PosteriorTarget(groups, given["ends"], particles)
    if particles and np.isinf(given["costs"]).all(axis=1).any():
        raise _collapse(target, given["free"], rng)
    found = np.full((count, size, 2), np.nan)
    for group, entry in np.ndindex(count, size):
        found[group, entry] = (
            found[0, entry] if group and is_shared[entry] else mixing(draws[group, :, :, entry], False)
        )
    if np.nan_to_num(found[..., 1]).min() >= given["enough"]:  # The store will have R-hat of the natural values.
        for group, objective in enumerate(groups.objectives):
            natural = objective.natural(target.candidates(group, draws[group].reshape(-1, size)))
            for entry in np.flatnonzero(~is_shared | (group == 0)):
                found[group, entry] = mixing(natural[:, entry].reshape(chains, length))
    r_hats, sizes = np.nan_to_num(found[..., 0], nan=np.inf), np.nan_to_num(found[..., 1], nan=chains)
    rates = given["accepted"][..., 0] / given["accepted"][..., 1].clip(1)
    points = draws[:, :, length // 4 :].reshape(count, -1, size)
    slopes, worths = _slopes(is_shared, points), [*sizes[:, ~is_shared], sizes[0, is_shared]]
    mixtures = []
    for block, (own, old) in enumerate(zip(_blocks(is_shared, slopes, points), before.mixtures, strict=True)):
        if old and block < count:  # The old components are moved to where the new slopes put them.
            old = old._replace(means=old.means + (before.slopes - slopes)[block] @ points[0][:, is_shared].mean(axis=0))
        mixtures.append(
            old
            and old.learnt(own, _worth(worths[block], given["accepted"][block]), rates[block, WALK], rates[block, DRAW])
        )
    free, costs = _rescued(is_shared, slopes, given["free"], given["costs"], rng)
    if particles:
        particles = chosen_particles(groups, given["ends"], free, particles, rng)
        costs = costs if particles == given["particles"] else np.full(costs.shape, np.nan)
    is_learnt = all(
        rates[block, DRAW] > _JUMPING and np.median(worth) > _WELL_KNOWN * (len(worth) + 1) * (len(worth) + 2) / 2
        for block, worth in enumerate(worths)
        if len(worth)
    )
    verdict = {"r_hat": r_hats.max(), "ess": sizes.min(), "is_learnt": is_learnt, "particles": particles}
    return (
        Proposals(mixtures, slopes).state()
        | {"free": free, "costs": costs}
        | {k: np.array(v) for k, v in verdict.items()}
    )


def _worth(sizes: np.ndarray, accepted: np.ndarray) -> float:
    """Return how many independent points a window is worth to a mixture.

    Chains that creep along a ridge have a small effective size, and yet each of their moves shows its local shape.
    """
    size = np.exp(np.log(sizes).mean())
    return float(max(size, np.sqrt(size * accepted[[DRAW, WALK], 0].sum() / len(sizes))))


def _rescued(
    is_shared: np.ndarray, slopes: np.ndarray, free: np.ndarray, costs: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """During warm-up, move each chain that is stuck where the density is negligible to the place of another."""
    free, costs = free.copy(), costs.copy()
    for own, own_costs, own_slopes in zip(free, costs, slopes, strict=True):
        usual = np.quantile(own_costs, 0.25, method="lower")
        is_astray = own_costs > usual + _ASTRAY + 2 * len(is_shared)
        donors = own[rng.choice(np.flatnonzero(~is_astray), is_astray.sum())]
        shift = _following(own_slopes, (own[is_astray] - donors)[:, is_shared])
        own[np.ix_(is_astray, ~is_shared)], own_costs[is_astray] = donors[:, ~is_shared] + shift, np.nan
    return free, costs


def chosen_particles(
    groups: JointGroups, ends: np.ndarray, free: np.ndarray, present: int, rng: np.random.Generator
) -> int:
    """Return the job's number of particles, or one that suits most of the chains' positions. A near miss is kept.

    A chain that has drawn a lucky estimate stays where the filter is noisy, so the noisier positions count.
    """
    if given := groups.values[0]["particles"]:
        return int(given)
    target = PosteriorTarget(groups, ends, present or _FIRST_PARTICLES)
    keys = rng.integers(2**64, size=_PILOTS * free.shape[1], dtype=np.uint64)
    costs = [target.costs(group, rows.repeat(_PILOTS, axis=0), keys) for group, rows in enumerate(free)]
    with np.errstate(invalid="ignore"):
        variances = np.reshape(costs, (len(free), -1, _PILOTS)).var(axis=2, ddof=1).sum(axis=0)
    factor = np.quantile(np.fmin(variances / _WANTED_VARIANCE, 4), 0.8)
    wanted = 64 * math.ceil(np.clip(target.particles * factor, _FEWEST_PARTICLES, MOST_PARTICLES) / 64)
    return target.particles if 0.35 < factor < 1.5 else wanted


def _collapse(target: PosteriorTarget, free: np.ndarray, rng: np.random.Generator) -> InputError:
    for group, (values, objective) in enumerate(zip(target.groups.values, target.groups.objectives, strict=True)):
        natural = objective.natural(target.candidates(group, free[group][:1]))[0]
        FilteredFit(target.groups.problem, values).checked(natural, target.particles, rng, True)
    return InputError("the particle filter collapses at all parameters that were tried")
