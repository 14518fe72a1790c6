"""Sorts costs in compiled code, by quicksort with the median of three (Sedgewick, 1978).

The sort is not stable. Stored runs of `de` and `cmaes` depend on the order that it gives to equal costs.
"""

from typing import Any

import numpy as np

from hpcopt.kernels.memory import on_stack

_SHORT = 15  # A stretch of at most this many costs is sorted by insertion.
_MOST_WAITING = 64  # The shorter side is always sorted first, so the depth is at most the logarithm of the count.


def _put_in_order(costs: Any, order: Any, first: int, second: int) -> None:
    if costs[order[second]] < costs[order[first]]:
        order[first], order[second] = order[second], order[first]


def _partition(costs: Any, order: Any, low: int, high: int) -> int:
    """Move lower costs to the left of a pivot and higher ones to its right, and return the pivot's place."""
    middle = (low + high) // 2
    for first, second in ((low, middle), (middle, high), (low, middle)):
        _put_in_order(costs, order, first, second)
    order[high], order[middle] = order[middle], order[high]
    pivot, left, right = costs[order[high]], low, high - 1
    while True:
        while left < high and costs[order[left]] < pivot:
            left += 1
        while right >= low and pivot < costs[order[right]]:
            right -= 1
        if left >= right:
            order[left], order[high] = order[high], order[left]
            return left
        order[left], order[right], left, right = order[right], order[left], left + 1, right - 1


def argsort(costs: np.ndarray) -> np.ndarray:
    """Return the indices of the costs, from the lowest to the highest. No cost may be NaN."""
    order, waiting, depth = np.empty(len(costs), np.int64), on_stack(2 * _MOST_WAITING, np.int64), 1
    for place in range(len(costs)):
        order[place] = place
    waiting[0], waiting[1] = 0, len(costs) - 1
    while depth:
        depth -= 1
        low, high = waiting[2 * depth], waiting[2 * depth + 1]
        while high - low >= _SHORT:
            pivot = _partition(costs, order, low, high)
            if high - pivot > pivot - low:
                waiting[2 * depth], waiting[2 * depth + 1], high = pivot + 1, high, pivot - 1
            else:
                waiting[2 * depth], waiting[2 * depth + 1], low = low, pivot - 1, pivot + 1
            depth += 1
        for unsorted in range(low + 1, high + 1):
            index, place = order[unsorted], unsorted
            while place > low and costs[index] < costs[order[place - 1]]:
                order[place], place = order[place - 1], place - 1
            order[place] = index
    return order


def argmin(values: np.ndarray) -> int:
    """Return the index of the first of the lowest values, none of which may be NaN."""
    best, lowest = 0, values[0]
    for index in range(1, len(values)):
        if values[index] < lowest:
            best, lowest = index, values[index]
    return best
