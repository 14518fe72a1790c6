"""The generation loop. A solver that is written with it gets checkpoints, and has its population spread over ranks."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.memory import LANES, offset, raw
from hpcopt.kernels.scales import nearest
from hpcopt.kernels.space import Space, evaluate, whole_vectors
from hpcopt.problems.objective import CompiledObjective
from hpcopt.solvers.run import RUNNING, Assignment, Run, State

CHECKPOINT_SECONDS = 3.0
_STRIDE_SECONDS = 0.1


@dataclass(frozen=True)
class Generations:
    """A search in generations. A state holds only arrays, and depends only on the key, the last state and its costs."""

    begin: Callable[[Run], State]
    advance: Callable[[Run, State, np.ndarray], State]  # This is given the costs of the state's candidates.
    status: Callable[[Run, State], int] = lambda run, state: int(state["status"])
    candidates: Callable[[Run, State], np.ndarray] = lambda run, state: state["candidates"]
    share_done: Callable[[Run, State], float] = lambda run, state: run.evaluations / run.budget
    restart: Callable[[Run, State], State | None] = lambda run, state: None  # This is asked once a start has stopped.
    finish: Callable[[Run, State], None] = lambda run, state: None
    fast_path: Callable[[Run, State, int], bool] | None = None  # This makes several generations; see `compiled`.

    def __call__(self, run: Run) -> int:
        saved, save, score = run.hooks
        state = run.restore(saved) if saved else self.begin(run)
        if score:
            run.evaluate = lambda rows: score(rows, self.share_done(run, state))
        has_fast_path = not score and run.objective.is_compiled
        saved_at, stride = time.monotonic(), 4
        while True:
            if self.status(run, state) != RUNNING:
                if (following := self.restart(run, state)) is None:
                    self.finish(run, state)
                    return self.status(run, state)
                state = following
            began = time.monotonic()
            if not (has_fast_path and self.fast_path and self.fast_path(run, state, stride)):
                state = self.advance(run, state, run.cost(self.candidates(run, state)))
            stride = 2 * stride if (now := time.monotonic()) - began < _STRIDE_SECONDS else stride // 2
            stride = min(max(stride, 1), 10**6)
            if save and now - saved_at > CHECKPOINT_SECONDS:
                save(state | run.state(), self.share_done(run, state))
                saved_at = now

    def prepare(self, assignment: Assignment) -> None:
        """Load the kernels, and evaluate nothing."""
        run = Run(assignment, 0)
        state = self.begin(run)
        count = len(self.candidates(run, state))
        if self.fast_path and run.objective.is_compiled:
            self.fast_path(run, state, 0)
        self.advance(run, state, np.zeros((count, *run.objective.scales.shape)))


def compiled(arrays: Any, step: Any, **parts: Any) -> Generations:
    """Build a search whose state is the named tuple `arrays`, which the kernel `step(state, costs)` advances in place.

    The state has `status`, and `candidates` in search coordinates. On a compiled cost, generations then follow each
    other without Python in between, to the same bits.
    """

    def repeat(
        state: Any, problem: Space, table: np.ndarray, block: np.ndarray, most: int, goal: float, solution: np.ndarray
    ) -> tuple[int, float]:
        """Go on until the best cost is at most `goal`. The last entry of `solution` is the cost to beat."""
        space, columns, x, (count, size) = raw(problem), raw(table), raw(block), state.candidates.shape
        costs, done = np.empty(count + LANES), 0
        while done < most and state.status[()] == RUNNING and (not done or solution[size] > goal):
            for first in range(0, count, LANES):
                used = min(LANES, count - first)
                for lane in range(whole_vectors(space, used)):
                    row = offset(raw(state.candidates), (first + min(lane, used - 1)) * size)
                    for entry in range(size):
                        x[entry * LANES + lane] = nearest(columns, entry, row[entry])
                evaluate(space, x, whole_vectors(space, used), offset(raw(costs), first))
                for lane in range(used):
                    if costs[first + lane] < solution[size]:
                        solution[size] = costs[first + lane]
                        for entry in range(size):
                            solution[entry] = x[entry * LANES + lane]
            step(state, costs[:count])
            done += 1
        return done, solution[size]

    fused = kernel(repeat, f"_{arrays.__name__}")

    def advance(run: Run, state: State, costs: np.ndarray) -> State:
        step(arrays(**state), costs)
        return state

    def fast_path(run: Run, state: State, most: int) -> bool:
        objective, count = run.objective, len(state["candidates"])
        assert isinstance(objective, CompiledObjective)
        goal = float(run.targets[run.targets < run.best].max(initial=-np.inf))
        solution = np.append(run.solution, run.best)
        most = min(most, run.left // count)
        space, table = objective.space, run.variables.table
        try:
            done, best = fused(arrays(**state), space, table, objective.block, most, goal, solution)
        except Exception as error:
            raise objective.explained(error) from None
        run.spend(done * count)
        if best < run.best:
            run.improve(solution[:-1], best)
        return bool(done)

    return Generations(advance=advance, fast_path=fast_path, **parts)
