"""The master's workers: computing processes of its own, and the other ranks."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from hpcopt.engine.messages import Cancel, Evaluation, Fatal, Leave, Load, Lost, Order, Ready, Scores, Start, Stopping
from hpcopt.engine.parent import CleanParent
from hpcopt.engine.runner import Runner, wait_for
from hpcopt.engine.stopping import StopFlag
from hpcopt.engine.work import Brief
from hpcopt.engine.world import World
from hpcopt.errors import InputError, Interrupted

LARGEST_SMALL_WORLD = 32  # In a larger world, rank 0 only deals and writes.
DRIVER = -1_000_000  # The process with this number makes a spread run's generations, which the workers score.
_MOST_AT_ONCE = 64
_ANSWER_SECONDS = 200e-6  # The master gets this long for each rank's last messages.


class Team:
    """The workers, numbered: the other ranks by their rank, and the master's own processes from 0 downwards."""

    def __init__(self, world: World, on_compile: Callable[[], None] | None = None) -> None:
        self._world, self._runners, self._on_compile = world, dict[int, Runner](), on_compile
        self._ranks, self.silence_limit = set(range(1, world.size)), world.silence_limit
        self._recalled: set[int] = set()  # These lost ranks have spoken again, and are dropping their old work.
        self._own, self._is_ending = 0, False
        self.ready: dict[int, Ready] = {}  # The master has accepted these workers.
        self.is_busy = False  # If so, more messages are likely to be waiting.
        self._inbox: list[tuple[int, Any]] = []

    @property
    def size(self) -> int:
        return len(self._ranks) + self._own

    def start(self, parent: CleanParent, load: Load, processes: int, stop: StopFlag) -> Brief:
        """Have the job loaded and tried by one process, and then set all the others going."""
        for rank in self._ranks:
            self._world.send(rank, load)
        own = processes if self._world.size <= LARGEST_SMALL_WORLD else 0
        first = self._runners[0 if own else DRIVER] = Runner(parent, 0, load, self._on_compile)
        first.start(Start(wants_brief=True))
        while not (messages := first.collect()) and not stop.reason:
            wait_for([first], 0.02)
        if messages and isinstance(messages[0], Stopping):
            stop.request(messages[0].reason)
        if stop.reason:
            raise Interrupted
        if isinstance(ready := messages[0], Fatal):
            raise ready.error or InputError(f"the job cannot be loaded: {ready.text}")
        self._parent, self._load, self._own = parent, first.load, own
        self._inbox = [(0, ready)] if own else []
        for number in range(1, own):
            self._add_runner(-number)
        for rank in self._ranks:
            self._world.send(rank, Start())
        return ready.brief

    def _add_runner(self, worker: int) -> None:
        self._runners[worker] = Runner(self._parent, 0 if worker == DRIVER else -worker, self._load)
        self._runners[worker].start(Start())

    def send(self, worker: int, order: Order | Evaluation) -> None:
        if worker > 0:
            self._world.send(worker, order)
            return
        if worker not in self._runners:
            self._add_runner(worker)
        self._runners[worker].submit(order)

    def answer_driver(self, scores: Scores) -> None:
        self._runners[DRIVER].answer(scores)

    def drop_driver(self) -> None:
        self._runners.pop(DRIVER).close()

    def receive(self) -> list[tuple[int, Any]]:
        """Return the messages that have arrived, or none after a short wait."""
        messages, self._inbox = self._inbox, []
        messages += [*self._collect(), *self._from_ranks()]
        self.is_busy = len(messages) >= _MOST_AT_ONCE // 2
        if messages:
            self._world.wake()
        else:
            runners = list(self._runners.values())
            wait_for(runners, self._world.poll_interval(any(runner.is_evaluating for runner in runners)))
        return messages

    def _from_ranks(self) -> Iterator[tuple[int, Any]]:
        for _ in range(_MOST_AT_ONCE):
            if not (arrived := self._world.receive()):
                for rank in self._world.newly_silent():
                    self._recalled.discard(rank)
                    if rank in self._ranks:
                        self._ranks.remove(rank)
                        yield rank, Lost()
                return
            rank, message = arrived
            if rank not in self._ranks and not isinstance(message, Stopping):
                self._recall(rank, message)
            elif message is not None:
                yield arrived

    def _recall(self, rank: int, message: Any) -> None:
        """Restart a lost rank that speaks again, since its old work has gone to others."""
        if self._is_ending:
            return
        if rank not in self._recalled:
            self._recalled.add(rank)
            self._world.send(rank, Cancel())
        elif isinstance(message, Cancel):
            self._recalled.remove(rank)
            self._ranks.add(rank)
            self._world.send(rank, self._load)
            self._world.send(rank, Start())

    def _collect(self) -> list[tuple[int, Any]]:
        return [(worker, message) for worker, runner in self._runners.items() for message in runner.collect()]

    def cancel(self, patience: float) -> list[tuple[int, Any]]:
        """End all computing, and return the messages that were on their way. Wait at most `patience` seconds."""
        return self._collect() + self._tell_all(Cancel(), patience)[0]

    def dismiss(self, outcome: Any, patience: float) -> bool:
        """Tell all ranks to leave with this outcome, and return whether every rank has answered."""
        try:
            return self._tell_all(Leave(outcome), patience)[1] and len(self._ranks) == self._world.size - 1
        finally:
            for runner in self._runners.values():
                runner.close(patience / 10)

    def _tell_all(self, message: Cancel | Leave, patience: float) -> tuple[list[tuple[int, Any]], bool]:
        for runner in self._runners.values():
            runner.cancel()
        self._is_ending = True
        for rank in self._ranks:
            self._world.send(rank, message, is_last=isinstance(message, Leave))
        silent, others = set(self._ranks), []
        deadline = time.monotonic() + patience + len(silent) * _ANSWER_SECONDS
        while silent and time.monotonic() < deadline:
            for rank, answer in self.receive():
                if isinstance(answer, type(message) | Lost):
                    silent.discard(rank)
                    if isinstance(answer, Leave):
                        self._world.forget(rank)
                else:
                    others.append((rank, answer))
        return others, not silent
