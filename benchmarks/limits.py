"""Each solver against the bare cost function over lanes, and that against the core's arithmetic."""

from typing import Any

import numpy as np
from numba import njit

from benchmarks import peak
from benchmarks.cases import PROBLEMS, Case
from benchmarks.counting import computed
from benchmarks.harness import Row, fastest
from benchmarks.plain_costs import COSTS
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.memory import LANES, aligned, raw
from hpcopt.kernels.space import evaluate

_EXP_OPERATIONS = 27  # instructions in kernels/maths.py
_MOST_SHARE = 1.1  # of the peak, with room for noise


@kernel
def _bare(space: Any, x: np.ndarray, costs: np.ndarray, blocks: int) -> None:
    for _ in range(blocks):
        evaluate(raw(space), raw(x), LANES, raw(costs))


class _Counted:
    """Stands in for a number, and knows the operations that it depends on."""

    def __init__(self, operations: frozenset[object] = frozenset()) -> None:
        self.operations = operations

    def _with(self, other: object = None, count: int = 1) -> "_Counted":
        theirs = other.operations if isinstance(other, _Counted) else frozenset()
        return _Counted(self.operations | theirs | {object() for _ in range(count)})

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __pow__ = _with

    def exp(self) -> "_Counted":
        return self._with(count=_EXP_OPERATIONS)


def _operations(case: Case) -> int:
    """As written, but without those that no cost depends on, which the compiler drops."""
    model, space = case.task.problem.model, case.objective.space
    (step, final, *_), p = model.functions(), model.arguments(case.values)
    state, total = (_Counted(),) * len(model.state_names), _Counted()
    for _ in range(space.steps):
        state, cost = step(state, (_Counted(),) * space.width, p)
        total += cost
    return len((total + final(state, p)).operations)


def _peak_paces() -> dict[int, float]:
    """Seconds an operation, by the numbers in a vector."""
    seconds = fastest(*map(peak.loop, peak.widths()))
    return {width: time / peak.operations(width) for width, time in zip(peak.widths(), seconds, strict=True)}


def limit(problem: str, width: int) -> Row:
    # Shorter runs than the published ones, through the same range of temperatures.
    sa, ga = Case(problem, "sa", {"solver.chain": 10} if problem == "sis2p" else {}), Case(problem, "ga")
    space, cost, operations = sa.objective.space, COSTS[problem], _operations(sa)
    x, costs, blocks = aligned(len(space.low) * LANES), aligned(LANES), 1_000_000 // len(space.low)
    middle, runs = (space.low + space.high) / 2, 8 if problem == "sis2p" else 64
    x[:] = np.repeat(middle, LANES)
    plain = njit(lambda rows, laps: sum([cost(rows[lap % 2]) for lap in range(laps)]))
    actions = {
        peak.loop(width): peak.operations(width),
        lambda: _bare(space, x, costs, blocks): blocks * LANES,
        lambda: plain(np.array([middle, middle]), 8 * blocks): 8 * blocks,
        lambda: sa.solve(64): computed(sa.objective, lambda: sa.solve(64)),
        lambda: ga.solve(runs): computed(ga.objective, lambda: ga.solve(runs)),
    }
    paces = (1e9 * seconds / count for seconds, count in zip(fastest(*actions), actions.values(), strict=True))
    operation, bare, scalar, annealing, evolving = paces
    if (share := operation * operations / bare) > _MOST_SHARE:
        raise RuntimeError(f"{problem} seems to run at {share:.0%} of the peak: the peak or the count is wrong")
    return {
        "problem": problem,
        "operations": operations,
        "at the peak, ns": operation * operations,
        "bare cost, ns": bare,
        "share of the peak": f"{share:.0%}",
        "plain cost, ns": scalar,
        "sa / bare": annealing / bare,
        "ga / bare": evolving / bare,
    }


def measure() -> list[Row]:
    paces = _peak_paces()
    peaks = [{"numbers in a vector": width, "operations a ns": 1e-9 / pace} for width, pace in paces.items()]
    return peaks + [limit(problem, min(paces, key=paces.get)) for problem in PROBLEMS]
