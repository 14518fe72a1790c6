"""Plans the chains. Rank 0 runs this, so it imports nothing compiled.

The chains run in windows that grow. After each, the proposals are learnt afresh from its draws. Only the last window is
kept, in which they did not change, and all before it is warm-up.
"""

import math

import numpy as np

from hpcopt.inference.kinds import MakeRun, Planning, RunKind
from hpcopt.store.intervals import GOOD_R_HAT
from hpcopt.store.records import State

RUNS = 8  # The chains are split among so many runs.
_FIRST_WINDOW = 16
_ENOUGH = 0.5  # The chains stop if they have this share of the effective sample size that a window aims at.
_OF_CHAINS = ("free", "costs")  # These have the group first and the chain second.


def posterior_steps(run: MakeRun, optima: list[State], rivals: np.ndarray, budget: int) -> Planning[list[State]]:
    """Sample for at most `budget` steps of each chain, and return what is stored of each group."""
    (state,) = yield [run(RunKind.START_CHAINS, {}, x=[one["x"] for one in optima], rivals=rivals)]
    chains, (kept, aim, leg), done, length = state["free"].shape[1], state.pop("sizes").tolist(), 0, _FIRST_WINDOW
    while True:
        thinning = max(length // kept, 1)
        draws, accepted = yield from _window(run, state, done, length, thinning, leg)
        done += length
        is_last = budget - done < length
        (review,) = yield [run(RunKind.REVIEW_CHAINS, state, draws=draws, accepted=accepted, enough=_ENOUGH * aim)]
        r_hat, size, is_learnt = (float(review.pop(name)) for name in ("r_hat", "ess", "is_learnt"))
        if (r_hat <= GOOD_R_HAT and size >= _ENOUGH * aim and length >= kept) or is_last:
            break
        # Chains with a good proposal need only go on for long enough. Others gain more from learning again soon.
        growth = 2 if not is_learnt or done == _FIRST_WINDOW else 16 if length < kept else 4
        needed = length * max(aim, 1.5 * size) / max(size, chains)
        length = math.ceil(min(needed, length * growth))
        length, state = kept * math.ceil(length / kept) if 2 * length > kept else length, state | review
        if (left := budget - done) < 3 * length:  # This window is the last, so it takes all the steps that are left.
            length = left - left % kept if left > kept else left
    shared = {"steps": np.array(done), "particles": state["particles"]}
    return (yield [
        run(RunKind.CONCLUDE_CHAINS, optimum | shared, member, draws=draws[member], ends=state["ends"][member])
        for member, optimum in enumerate(optima)
    ])  # fmt: skip


def _window(
    run: MakeRun, state: State, done: int, length: int, thinning: int, leg: int
) -> Planning[tuple[np.ndarray, np.ndarray]]:
    """Advance the `state` in legs, each of which is saved. Return the draws, and how many moves were accepted."""
    draws, accepted, parts = [], [], np.split(np.arange(state["free"].shape[1]), RUNS)
    for first in range(0, length, leg):
        steps = {"first": done + first, "count": min(leg, length - first), "thinning": thinning, "since": done}
        outputs = yield [
            run(
                RunKind.ADVANCE_CHAINS,
                state | {name: state[name][:, part] for name in _OF_CHAINS},
                chains=part,
                **steps,
            )
            for part in parts
        ]
        state |= {name: np.concatenate([one[name] for one in outputs], axis=1) for name in _OF_CHAINS}
        draws.append(np.concatenate([one["draws"] for one in outputs], axis=1))
        accepted += [one["accepted"] for one in outputs]
    return np.concatenate(draws, axis=2), np.sum(accepted, axis=0)
