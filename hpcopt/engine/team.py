"""The master's workers: computing processes of its own, and the other ranks."""

import time
from typing import Any

from hpcopt.engine.runner import Runner, wait_for
from hpcopt.engine.work import Cancel, Evaluation, Leave, Order, Ready, Start, Work
from hpcopt.engine.world import World

LARGEST_SMALL_WORLD = 32  # in a larger one, rank 0 only deals and writes
_MOST_AT_ONCE = 64


class Team:
    """Workers are numbered: ranks by their rank, and the master's own processes from 0 downwards."""

    def __init__(self, world: World) -> None:
        self._world, self._runners = world, list[Runner]()
        self._ranks = set(range(1, world.size))
        self.size = len(self._ranks)
        self._inbox: list[tuple[int, Any]] = []

    def start(self, work: Work, processes: int) -> None:
        own = processes if self._world.size <= LARGEST_SMALL_WORLD else 0
        self._runners, self.size = [Runner(work, number) for number in range(own)], self.size + own
        self._inbox = [(-number, Ready(work.study.layout)) for number in range(own)]
        for rank in self._ranks:
            self._world.send(rank, Start())

    def send(self, worker: int, order: Order | Evaluation) -> None:
        if worker > 0:
            self._world.send(worker, order)
        else:
            self._runners[-worker].submit(order)

    def receive(self) -> list[tuple[int, Any]]:
        """What has arrived or, after a short wait, nothing."""
        messages, self._inbox = self._inbox, []
        for number, runner in enumerate(self._runners):
            messages += [(-number, message) for message in runner.collect()]
        while len(messages) < _MOST_AT_ONCE and (arrived := self._world.receive()):
            messages.append(arrived)
        if messages:
            self._world.wake()
        else:
            wait_for(self._runners, self._world.nap(any(runner.is_evaluating for runner in self._runners)))
        return messages

    def cancel(self, patience: float) -> list[tuple[int, Any]]:
        """End all computing. Returns the messages that were still on their way, waiting at most `patience`."""
        messages = [(-number, message) for number, runner in enumerate(self._runners) for message in runner.collect()]
        return messages + self._tell_all(Cancel(), patience)[0]

    def dismiss(self, outcome: Any, patience: float) -> bool:
        """Returns whether every rank has answered."""
        return self._tell_all(Leave(outcome), patience)[1]

    def _tell_all(self, message: Cancel | Leave, patience: float) -> tuple[list[tuple[int, Any]], bool]:
        for runner in self._runners:
            runner.close()
        for rank in self._ranks:
            self._world.send(rank, message)
        silent, others, deadline = set(self._ranks), [], time.monotonic() + patience
        while silent and time.monotonic() < deadline:
            for rank, answer in self.receive():
                if type(answer) is type(message):
                    silent.discard(rank)
                else:
                    others.append((rank, answer))
        return others, not silent
