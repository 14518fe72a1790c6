"""Synthetic stores whose true hit rates and run lengths are known."""

import numpy as np

from hpcopt.store import Axis, Study
from hpcopt.store.codec import encode
from hpcopt.store.records import Batch, Failure, Labelled
from hpcopt.store.writer import Writer

BEST = 10.0
TARGETS = [BEST + 0.001 * factor for factor in (1000, 100, 10, 1)]


def axis(key, values):
    name = key.split(".", 1)[1]
    return Axis(name, (key,), (name,), (np.asarray(values).tolist(),))


def sampled(section, **columns):
    values = tuple(np.asarray(column).tolist() for column in columns.values())
    return Axis("point", tuple(f"{section}.{name}" for name in columns), tuple(columns), values)


def study(axes=(), count=1, kind="multistart", *, title="synthetic", fixed=None, job=None, labels=None, **details):
    fixed = {"problem.size": 1} if fixed is None else fixed
    fixed = {key: value for key, value in fixed.items() if not any(key in one.keys for one in axes)}
    if kind == "multistart":
        details = {"tolerance": 0.001, "best_known": [{"when": {"problem.size": 1}, "cost": BEST}]} | details
        labels = {"target": TARGETS} | (labels or {})
    identity = {"problem": "toy", "solver": "coin", "runs.seed": 1}
    details = {"job_file": "toy.toml"} | details
    return Study("toy", kind, title, tuple(axes), count, fixed, identity, job or {}, labels or {}, details)


def write(path, study, values, *, done=True, failed=False, best=None, fold=True, message="boom"):
    """`values` maps names to arrays shaped (point, run), or to (own dims, array); `best` likewise, by point."""

    def rows(arrays, lead, wanted):
        pairs = {name: given if isinstance(given, tuple) else ((), given) for name, given in arrays.items()}
        return {
            name: Labelled(
                dims, np.asarray(data, float).reshape(lead, *np.shape(data)[np.ndim(data) - len(dims) :])[wanted]
            )
            for name, (dims, data) in pairs.items()
        }

    failed = np.broadcast_to(failed, (study.points, study.count))
    done = np.broadcast_to(done, failed.shape) & ~failed
    cells, points = np.flatnonzero(done), np.flatnonzero(done.any(axis=1))
    batch = Batch(cells, rows(values, study.total, cells) if len(cells) else {})
    batch.failures = [Failure(cell, message, f"Traceback\n{message}") for cell in np.flatnonzero(failed).tolist()]
    if best is not None:
        costs = np.where(done, np.reshape(values["cost"], done.shape), np.inf)
        batch.best_cells = points * study.count + costs.argmin(axis=1)[points]
        batch.best = rows({"best_cost": costs.min(axis=1)} | best, study.points, points)
    with Writer(path, study) as writer:
        writer.append(encode(batch))
        if fold:
            writer.fold()
    return path


def coin_runs(rates, count, seed=0, effort=1000.0):
    """Each run hits with its point's rate. It takes `effort` evaluations on average, and hits half way through."""
    rng, rates = np.random.default_rng(seed), np.ravel(rates)[:, None]
    hit = rng.random((len(rates), count)) < rates
    cost = BEST + np.where(hit, 0.0005, 0.002 + rng.exponential(0.3, hit.shape))
    evaluations = 2 * np.ceil(np.reshape(effort, (-1, 1)) * rng.gamma(8, 1 / 16, hit.shape))
    reached = np.where(cost[..., None] <= TARGETS, evaluations[..., None] / [16, 8, 4, 2], np.nan)
    return {"cost": cost, "evaluations": evaluations, "evaluations_to_target": (("target",), reached)}


def coins(path, rates, count, axes=None, *, seed=0, effort=1000.0, job=None, **options):
    axes = [axis("solver.x", np.arange(np.size(rates)))] if axes is None else axes
    return write(path, study(axes, count, job=job), coin_runs(rates, count, seed, effort), **options)


def flips(rates, count):
    """Costs alone, which are quick to write by the million."""
    return {"cost": BEST + (np.random.default_rng(0).random((len(rates), count)) >= rates[:, None])}


def replicated_flips(path, rates, copies, count, **job):
    rates, axes, success = replicated(rates, copies)
    return write(path, study(axes, count, job=success | job), flips(rates, count))


def exact(path, hits, count, axes=None, *, effort=1000.0, job=None, **options):
    """The first `hits` runs of each point hit, and all of a point's runs take `effort` evaluations."""
    hit = np.arange(count) < np.ravel(hits)[:, None]
    values = {"cost": BEST + 1.0 * ~hit, "evaluations": np.broadcast_to(np.reshape(effort, (-1, 1)), hit.shape)}
    axes = [axis("solver.x", np.arange(len(hit)))] if axes is None else axes
    return write(path, study(axes, count, job=job), values, **options)


def replicated(rates, copies):
    """Rates, axes and a job for independent copies of one sweep, each a group of its own with the same reference."""
    axes = [axis("problem.copy", np.arange(copies)), axis("solver.x", np.arange(len(rates)))]
    return np.tile(rates, copies), axes, {"success": {"reference": BEST}}


def controlled(path, horizons=(4, 6), *, continuous=False):
    """Best runs of a dynamic model, padded for a swept horizon. State S goes negative with no control."""
    size, longest = len(horizons), max(horizons)
    inside = np.arange(longest) < np.array(horizons)[:, None, None]
    states = np.where(inside, np.array([[5.0], [1.0]]) + np.arange(longest), np.nan)
    best = {
        "best_controls": (("control", "step"), np.where(inside[..., 1:], np.arange(longest - 1) / 10, np.nan)),
        "best_trajectory": (("state", "time"), states),
        "baseline_trajectory": (("state", "time"), states * [[-1], [2]]),
        "baseline_cost": np.full(size, 99.0),
    }
    labels, fixed = {"control": ["u"], "state": ["S", "I"]}, {"problem.size": 1, "problem.duration": 2.0}
    described = study([axis("problem.horizon", horizons)], 5, labels=labels, fixed=fixed, continuous=continuous)
    return write(path, described, coin_runs([0.8] * size, 5), best=best)
