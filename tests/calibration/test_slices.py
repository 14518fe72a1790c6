"""Dealing a generation to simulated workers."""

import heapq

import pytest

from hpcopt.engine.slices import Slices


def dealt(slices, count, paces):
    """A generation's slices in the order of their answers, and when the last answer comes."""
    now, free, due, answered = 0.0, [0.0] * len(paces), [], []
    slices.begin(count)
    while not slices.is_finished:
        for worker, rows in slices.deal(range(len(paces))):
            seconds = (rows.stop - rows.start) * paces[worker]
            free[worker] = max(free[worker], now) + seconds
            heapq.heappush(due, (free[worker], worker, seconds))
        now, worker, seconds = heapq.heappop(due)
        answered.append(slices.finish(worker, seconds))
    return answered, now


def after_one_generation(count, paces):
    dealt(slices := Slices(), count, paces)
    return slices


@pytest.mark.parametrize("count", [1, 4, 31, 200])
@pytest.mark.parametrize("pace", [0, 1e-6, 1e-3, 10])
@pytest.mark.parametrize("workers", [1, 3, 50])
def test_each_candidate_is_dealt_once(count, pace, workers):
    slices = Slices()
    for generation in range(3):
        answered = dealt(slices, count, [pace * (1 + (worker + generation) % 3) for worker in range(workers)])[0]
        assert sorted(row for rows in answered for row in range(rows.start, rows.stop)) == list(range(count))
        assert all(rows.stop > rows.start for rows in answered)


def test_a_slow_worker_does_not_hold_up_the_generation():
    paces = [0.001, 0.002]
    answered, end = dealt(after_one_generation(200, paces), 200, paces)
    assert end <= 1.05 * 200 / sum(1 / pace for pace in paces)
    assert answered[:2] == [slice(0, 120), slice(120, 180)]  # nine tenths at once, two to one


def test_cheap_candidates_take_one_message_per_worker():
    assert len(dealt(after_one_generation(100, [1e-6] * 4), 100, [1e-6] * 4)[0]) == 4


def test_an_abandoned_generation_only_awaits_what_is_out():
    slices = after_one_generation(200, [0.01, 0.01])
    slices.begin(200)
    out = list(slices.deal([0, 1]))
    assert out[-1][1].stop < 200
    slices.abandon()
    for worker, rows in out:
        assert not slices.is_finished
        assert slices.finish(worker, 1.0) == rows
        assert not list(slices.deal([0, 1]))
    assert slices.is_finished


def test_the_slices_of_a_lost_worker_go_to_the_others():
    slices, answered = after_one_generation(200, [0.01, 0.01]), []
    slices.begin(200)
    out = [rows for worker, rows in slices.deal([0, 1]) if worker == 0]
    slices.remove_worker(1)
    while not slices.is_finished:
        answered.append(slices.finish(0, 1.0))
        out += [rows for _, rows in slices.deal([0])]
    assert answered == out
    assert sorted(row for rows in answered for row in range(rows.start, rows.stop)) == list(range(200))
