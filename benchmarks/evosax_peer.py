"""evosax, with many runs under `vmap` and their generations, cost included, in one compiled loop."""

import functools
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import DifferentialEvolution, Sep_CMA_ES, SimulatedAnnealing

from benchmarks.cases import Case
from benchmarks.harness import grid

jax.config.update("jax_enable_x64", True)
RUNS, GENERATIONS = 32, 10  # in one compiled call


def _cost(case: Case) -> Callable[[Any], Any]:
    """The model's own step under `scan`. It takes shares of each range, and pulls those outside gently back."""
    model, space = case.task.problem.model, case.objective.space
    (step, final, *_), p = model.functions(), model.arguments(case.values)

    def advance(carried: Any, control: Any) -> Any:
        state, cost = step(carried[0], tuple(control), p)
        return (state, carried[1] + cost), None

    def cost(shares: Any) -> Any:
        inside = jnp.clip(shares, 0, 1)
        controls = (space.low + inside * (space.high - space.low)).reshape(space.steps, space.width)
        with mock.patch.dict(step.__globals__, np=jnp):
            (state, total), _ = jax.lax.scan(advance, (tuple(model.initial_state(case.values)), 0.0), controls)
        return total + final(state, p) + 1e-4 * jnp.sum((shares - inside) ** 2)

    middle = (space.low + space.high) / 2
    assert np.isclose(cost(jnp.full(len(middle), 0.5)), case.objective.costs(middle[None])[0], rtol=1e-12)
    return cost


@functools.cache
def _compiled(case: Case, algorithm: Any, size: int) -> Any:
    """The strategy, and functions that begin all runs and that advance them."""
    variables, costs = case.objective.variables.size, jax.vmap(_cost(case))
    options = {"std_schedule": lambda age: 0.003 + 0.3 * 0.99**age} if algorithm is SimulatedAnnealing else {}
    strategy = algorithm(size, jnp.zeros(variables), **options)

    def begin(key: Any, params: Any) -> Any:
        members = jax.random.uniform(key, (size, variables))
        start = (members, costs(members)) if algorithm is DifferentialEvolution else (members[0],)
        return strategy.init(key, *start, params), key

    def advance(run: Any, params: Any) -> Any:
        def generation(_: int, run: Any) -> Any:
            key, asking, telling = jax.random.split(run[1], 3)
            members, state = strategy.ask(asking, run[0], params)
            members = jnp.clip(members, 0, 1) if algorithm is DifferentialEvolution else members
            return strategy.tell(telling, members, costs(members), state, params)[0], key

        return jax.lax.fori_loop(0, GENERATIONS, generation, run)

    return strategy, *(jax.jit(jax.vmap(function, (0, None))) for function in (begin, advance))


def trial(case: Case, seconds: float, algorithm: Any, size: int, **settings: float) -> tuple[float, float]:
    """Evaluations a second, and seconds a hit if the batch is stopped at the best moment. Compiling is not counted."""
    strategy, begin, advance = _compiled(case, algorithm, size)
    params = strategy.default_params.replace(**settings)
    keys = jax.random.split(jax.random.key(1), RUNS)
    jax.block_until_ready(advance(advance(begin(keys, params), params), params))
    began, calls, to_hit, spent, hits = time.perf_counter(), 0, np.inf, 0.0, 0
    runs = begin(keys, params)
    while spent < seconds and hits < RUNS:
        runs, calls = advance(runs, params), calls + 1
        hits, spent = np.sum(np.asarray(runs[0].best_fitness) <= case.target), time.perf_counter() - began
        to_hit = min(to_hit, spent / hits) if hits else to_hit
    return calls * GENERATIONS * RUNS * size / spent, to_hit


SETTINGS = {
    "evosax annealing": grid(
        algorithm=[SimulatedAnnealing], size=[4, 32], temperature_init=[1.0, 1e-2, 1e-4, 1e-6],
        temperature_decay=[0.9, 0.99], temperature_limit=[1e-9],
    ),
    "evosax differential evolution": grid(
        algorithm=[DifferentialEvolution], size=[12, 32], elitism=[True, False], crossover_rate=[0.3, 0.9],
        differential_weight=[0.5, 0.9],
    ),
    "evosax separable CMA-ES": grid(
        algorithm=[Sep_CMA_ES], size=[8, 16], std_init=[0.1, 0.3, 1.0, 3.0], c_mean=[1.0, 0.7],
    ),
}  # fmt: skip
