"""Synthetic benchmarks, in which each instance has a best known cost and targets of its own."""

from dataclasses import replace

import numpy as np
from analysis.synthetic_stores import axis, study, write

GAPS = 0.001 * np.array([1000, 100, 10, 1])
BUDGET = 5000.0


def best_of(instance):
    """These lie closer together than the gaps are wide, so that the instances' targets interleave."""
    return 100 + 0.37 * instance


def benchmark(path, excess, time, *, axes=None, held_out=(), job=None, skips=None, gaps=GAPS, **options):
    """`excess` and `time` are shaped (setting, instance, run). A run passes a gap g at `time / (1 + log10(1000 g))`."""
    excess, time = np.broadcast_arrays(np.asarray(excess, float), np.asarray(time, float))
    size, instances, count = excess.shape
    best = best_of(np.arange(instances))
    targets = np.sort((best[:, None] + gaps).ravel())[::-1]
    cost, above = best[:, None] + excess, np.maximum(targets - best[:, None, None], 0.001)
    reached = np.where(cost[..., None] <= targets, np.rint(time[..., None] / (1 + np.log10(1000 * above))), np.nan)
    described = study(
        [*(axes or [axis("solver.x", np.arange(size))]), axis("problem.instance", np.arange(instances))],
        count,
        job={"success": {"across": ["instance"]}} | (job or {}),
        labels={"target": targets.tolist(), "parameter": ["a", "b", "c"]},
        best_known=[{"when": {"problem.instance": at}, "cost": cost} for at, cost in enumerate(best.tolist())],
        instances={"axes": ["instance"], "held_out": list(held_out)},
    )
    if skips is not None:
        described = replace(described, skips=np.packbits(skips).tobytes())
        options["done"] = np.broadcast_to(~np.asarray(skips)[..., None], cost.shape)
    values = {"cost": cost, "evaluations": np.full(cost.shape, BUDGET), "evaluations_to_target": (("target",), reached)}
    flat = {name: np.broadcast_to(given, cost.shape).reshape(-1, count) for name, given in options.items()}
    return write(path, described, values, **flat)


def random_runs(shape, seed=0):
    """Excesses on both sides of every gap, and times that 12 divides, so that each passing is a whole number."""
    rng = np.random.default_rng(seed)
    return 10 ** rng.uniform(-5, 0.5, shape), 12 * rng.integers(1, 400, shape)


def ordered(path, size, instances, **options):
    """Every run hits, and on every instance a setting is faster than the next."""
    return benchmark(path, np.zeros((size, instances, 2)), 120 * np.arange(1, size + 1)[:, None, None], **options)
