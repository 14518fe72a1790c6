"""A made-up study whose every result follows from its point and run, so that any wrong number shows."""

import numpy as np

from hpcopt.store import DONE, Axis, Store, Study, codec
from hpcopt.store.records import Batch, Labelled
from hpcopt.store.schema import join


def study(xs=(1, 2, 3), count=4):
    axis = Axis("x", ("problem.x",), ("x",), (list(xs),))
    return Study("synthetic", "multistart", "synthetic", (axis,), count, {}, {"runs.seed": 1})


def cost(x, run):
    return x + (run * 7 + 3) % 5 / 8


def payload(of, cells):
    batches = []
    for cell in cells:
        x, run = of.axes[0].columns[0][cell // of.count], cell % of.count
        number, pair = Labelled((), np.array([cost(x, run)])), Labelled(("pair",), np.array([[x, run]], float))
        values, best = {"cost": number, "source": pair}, {"best_cost": number, "best_source": pair}
        batches.append(Batch(np.array([cell]), values, np.array([cell]), best))
    return codec.encode(join(batches, of.count))


def checked_runs(path):
    """The (x, run) of all that is done, having checked every number that can be read."""
    with Store(path) as store:
        count, xs, runs = store.study.count, store.study.axes[0].columns[0], set()
        done = (store.read("status") == DONE).reshape(-1, count)
        if not done.any():
            assert np.isnan(store.read("cost")).all()
            return runs
        costs, sources = (store.read_points(name, 0, len(xs)) for name in ("cost", "source"))
        best = np.column_stack([store.read(name) for name in ("best_cost", "best_run", "best_source")])
    assert np.isnan(costs[~done]).all()
    assert np.isnan(sources[~done]).all()
    for point, x in enumerate(xs):
        here = np.flatnonzero(done[point]).tolist()
        assert costs[point, here].tolist() == [cost(x, run) for run in here]
        assert sources[point, here].tolist() == [[x, run] for run in here]
        lowest, run = min(((cost(x, run), run) for run in here), default=(np.nan, np.nan))
        np.testing.assert_array_equal(best[point], [lowest, run, x if here else np.nan, run])
        runs |= {(x, run) for run in here}
    return runs


def runs_of(of, cells):
    return {(of.axes[0].columns[0][cell // of.count], cell % of.count) for cell in cells}
