import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpcopt.engine.backlog import Backlog
from hpcopt.engine.messages import as_array
from hpcopt.engine.scheduler import Scheduler


@given(
    st.integers(1, 40),
    st.integers(1, 300),
    st.sampled_from([1, 8, 64]),
    st.integers(1, 30),
    st.booleans(),
    st.integers(0, 99),
)
def test_every_wanted_cell_is_finished_exactly_once(points, count, width, workers, guesses, seed):
    rng = np.random.default_rng(seed)
    wanted = rng.random(points * count) < rng.choice([0.1, 1])
    backlog = Backlog(wanted.copy(), count, rng.lognormal(0, 2, points) if guesses else None)
    scheduler, held, finished = Scheduler(backlog, width, workers), {}, np.zeros(len(wanted), int)
    for worker in range(workers):
        scheduler.add_worker(worker)
    while not scheduler.is_finished:
        for worker, cells, _ in scheduler.deal():
            held.setdefault(worker, []).append(as_array(cells))
            assert len(cells) > 0
            assert len(held[worker]) <= 2
        worker = rng.choice([worker for worker, chunks in held.items() if chunks])
        if rng.random() < 0.05:
            finished[reported := held[worker][0][: rng.integers(len(held[worker][0]) + 1)]] += 1
            scheduler.remove_worker(worker, reported)
            scheduler.add_worker(worker)
            del held[worker]
            continue
        cells = held[worker].pop(0)
        done = len(cells) if rng.random() < 0.8 else rng.integers(1, len(cells) + 1)
        finished[cells[:done]] += 1
        scheduler.finish(worker, done * rng.lognormal(-6, 1), cells[done:] if done < len(cells) else None)
        if rng.random() < 0.02:
            backlog.bring_forward(10)
    np.testing.assert_array_equal(finished, wanted)


def test_costly_points_go_first_and_a_few_runs_reach_all_workers():
    scheduler = Scheduler(Backlog(np.ones(3, bool), 1, np.array([1.0, 9.0, 4.0])), width=1, workers=5)
    for worker in range(5):
        scheduler.add_worker(worker)
    assert [(worker, list(cells)) for worker, cells, _ in scheduler.deal()] == [(0, [1]), (1, [2]), (2, [0])]
