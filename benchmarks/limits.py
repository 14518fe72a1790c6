"""Each solver against the bare cost function over lanes, and that against the core's arithmetic."""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from benchmarks.cases import PROBLEMS, Case
from benchmarks.harness import Row, fastest
from hpcopt.kernels.memory import LANES, aligned, raw
from hpcopt.kernels.space import evaluate
from hpcopt.tasks.base import section

_CHAINS = 8 * 8 if binding.get_host_cpu_features().get("avx512f") else 6 * 4  # of each kind, all held in registers
_EXP_OPERATIONS = 27  # instructions in kernels/maths.py


@intrinsic
def _multiply_and_add(_: Any, rounds: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(ir.DoubleType(), _CHAINS)
        single = builder.insert_element(ir.Constant(kind, None), args[1], ir.IntType(32)(0))
        factor = builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(ir.IntType(32), _CHAINS), None))
        held = [cgutils.alloca_once_value(builder, ir.Constant(kind, [1.0 + n for n in range(_CHAINS)])) for _ in "*+"]
        with cgutils.for_range(builder, args[0]):
            for slot, operation in zip(held, (builder.fmul, builder.fadd), strict=True):
                builder.store(operation(builder.load(slot), factor), slot)
        both, total = builder.fadd(*map(builder.load, held)), args[1]
        for lane in range(_CHAINS):
            total = builder.fadd(total, builder.extract_element(both, ir.IntType(32)(lane)))
        return total

    return types.float64(types.intp, types.float64), emit


@njit
def _peak(rounds: int, value: float) -> float:
    return _multiply_and_add(rounds, value)


@njit
def _bare(space: Any, x: np.ndarray, costs: np.ndarray, blocks: int) -> None:
    for _ in range(blocks):
        evaluate(raw(space), raw(x), LANES, raw(costs))


class _Counted:
    """Stands in for a number, and counts the operations made on it."""

    operations = 0

    def _count(self, _: object = None) -> "_Counted":
        _Counted.operations += 1
        return self

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __pow__ = _count

    def exp(self) -> "_Counted":
        _Counted.operations += _EXP_OPERATIONS
        return self


def _operations(case: Case) -> int:
    model, space, _Counted.operations = case.task.problem.model, case.landscape.space, 1
    state, control = (_Counted(),) * len(model.state_names), (_Counted(),) * space.width
    model.functions()[0](state, control, model.arguments(section(case.point, "problem")))
    return _Counted.operations * space.steps


def limit(problem: str) -> Row:
    # Shorter runs than the published ones, through the same range of temperatures.
    sa, ga = Case(problem, "sa", {"solver.chain": 10} if problem == "sis2p" else {}), Case(problem, "ga")
    space, rounds = sa.landscape.space, 50_000_000
    x, costs, blocks = aligned(len(space.low) * LANES), aligned(LANES), 20_000_000 // len(space.low) // 8
    x[:] = np.repeat((space.low + space.high) / 2, LANES)
    runs = 16 if problem == "sis2p" else 64
    actions = (
        lambda: _peak(rounds, 1.0),
        lambda: _bare(space, x, costs, blocks),
        lambda: sa.solve(64),
        lambda: ga.solve(runs),
    )
    counts = 2 * _CHAINS * rounds, blocks * LANES, sa.solve(64).evaluations.sum(), ga.solve(runs).evaluations.sum()
    operation, bare, annealing, evolving = (1e9 * s / n for s, n in zip(fastest(*actions), counts, strict=True))
    return {
        "problem": problem,
        "operations": _operations(sa),
        "at the core's peak, ns": operation * _operations(sa),
        "bare cost, ns": bare,
        "share of peak": f"{operation * _operations(sa) / bare:.0%}",
        "sa / bare": float(annealing / bare),
        "ga / bare": float(evolving / bare),
    }


def measure() -> list[Row]:
    return [limit(problem) for problem in PROBLEMS]
