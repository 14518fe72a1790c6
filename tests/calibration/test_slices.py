"""Dealing a generation to simulated workers."""

import heapq

import pytest

from hpcopt.engine.slices import Slices


def dealt(count, pace, paces):
    """The slices in the order of their answers, and when the last answer comes."""
    slices, now, free, due, answered = Slices(count, pace), 0.0, [0.0] * len(paces), [], []
    while not slices.is_finished:
        for worker, rows in slices.deal(range(len(paces))):
            free[worker] = max(free[worker], now) + (rows.stop - rows.start) * paces[worker]
            heapq.heappush(due, (free[worker], worker))
        now, worker = heapq.heappop(due)
        answered.append(slices.finish(worker))
    return answered, now


@pytest.mark.parametrize("count", [1, 4, 31, 200])
@pytest.mark.parametrize("pace", [0, 1e-6, 1e-3, 10])
@pytest.mark.parametrize("workers", [1, 3, 50])
def test_each_candidate_is_dealt_once(count, pace, workers):
    answered = dealt(count, pace, [1 + worker % 3 for worker in range(workers)])[0]
    assert sorted(row for rows in answered for row in range(rows.start, rows.stop)) == list(range(count))
    assert all(rows.stop > rows.start for rows in answered)


def test_a_slow_worker_does_not_hold_up_the_generation():
    paces = [0.001, 0.002]
    assert dealt(200, 0.0015, paces)[1] <= 1.05 * 200 / sum(1 / pace for pace in paces)


def test_cheap_candidates_take_one_message_per_worker():
    assert len(dealt(100, 1e-6, [1e-6] * 4)[0]) == 4


def test_an_abandoned_generation_only_awaits_what_is_out():
    slices = Slices(200, 0.01)
    out = list(slices.deal([0, 1]))
    slices.abandon()
    for worker, rows in out:
        assert not slices.is_finished
        assert slices.finish(worker) == rows
        assert not list(slices.deal([0, 1]))
    assert slices.is_finished
