"""The kinds of further run that a fit may ask for, and the shape of the plans that ask."""

import enum
from collections.abc import Callable, Generator
from typing import TypeVar

from hpcopt.store.records import State

T = TypeVar("T")
Planning = Generator[list[State], list[State], T]  # A plan yields the inputs of a round, and is sent its outputs.
# This makes a run's input from its kind, its arrays and further numbers. `member` says which group of a joint fit runs.
MakeRun = Callable[..., State]


class RunKind(enum.IntEnum):
    REFINE = 0
    PROFILE = 1
    BOOTSTRAP = 2
    CONCLUDE = 3
    FILTER = 4
    CONCLUDE_FILTERS = 5
    LINEARISE = 6
    JOIN = 7
    START_CHAINS = 8
    ADVANCE_CHAINS = 9
    REVIEW_CHAINS = 10
    CONCLUDE_CHAINS = 11
