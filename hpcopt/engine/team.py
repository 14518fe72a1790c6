"""The master's workers: computing processes of its own, and the other ranks."""

import time
from typing import Any

from hpcopt.engine.parent import CleanParent
from hpcopt.engine.runner import Runner, wait_for
from hpcopt.engine.stopping import StopFlag, Stopped
from hpcopt.engine.work import Brief, Cancel, Evaluation, Fatal, Leave, Load, Order, Scores, Start, Stopping
from hpcopt.engine.world import World
from hpcopt.errors import InputError

LARGEST_SMALL_WORLD = 32  # in a larger one, rank 0 only deals and writes
DRIVER = -1_000_000  # the process that breeds a run's generations while the workers score them
_MOST_AT_ONCE = 64


class Team:
    """Workers are numbered: ranks by their rank, and the master's own processes from 0 downwards."""

    def __init__(self, world: World) -> None:
        self._world, self._runners = world, dict[int, Runner]()
        self._ranks = set(range(1, world.size))
        self.size = len(self._ranks)
        self._inbox: list[tuple[int, Any]] = []

    def start(self, parent: CleanParent, load: Load, processes: int, stop: StopFlag) -> Brief:
        """Have the job loaded and tried by one process, and then set all the others going."""
        for rank in self._ranks:
            self._world.send(rank, load)
        own = processes if self._world.size <= LARGEST_SMALL_WORLD else 0
        first = self._runners[0 if own else DRIVER] = Runner(parent, 0, load)
        first.start(Start(wants_brief=True))
        while not (messages := first.collect()) and not stop.reason:
            wait_for([first], 0.02)
        if messages and isinstance(messages[0], Stopping):
            stop.request(messages[0].reason)
        if stop.reason:
            raise Stopped
        if isinstance(ready := messages[0], Fatal):
            raise ready.error or InputError(f"the job cannot be loaded: {ready.text}")
        self._parent, self._load, self.size = parent, first.load, self.size + own
        self._inbox = [(0, ready)] if own else []
        for number in range(1, own):
            self._add_runner(-number)
        for rank in self._ranks:
            self._world.send(rank, Start())
        brief: Brief = ready.brief
        return brief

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
        """What has arrived or, after a short wait, nothing."""
        messages, self._inbox = self._inbox, []
        messages += self._collect()
        while len(messages) < _MOST_AT_ONCE and (arrived := self._world.receive()):
            messages.append(arrived)
        if messages:
            self._world.wake()
        else:
            runners = list(self._runners.values())
            wait_for(runners, self._world.nap(any(runner.is_evaluating for runner in runners)))
        return messages

    def _collect(self) -> list[tuple[int, Any]]:
        return [(worker, message) for worker, runner in self._runners.items() for message in runner.collect()]

    def cancel(self, patience: float) -> list[tuple[int, Any]]:
        """End all computing. Returns the messages that were still on their way, waiting at most `patience`."""
        return self._collect() + self._tell_all(Cancel(), patience)[0]

    def dismiss(self, outcome: Any, patience: float) -> bool:
        """Returns whether every rank has answered."""
        try:
            return self._tell_all(Leave(outcome), patience)[1]
        finally:
            for runner in self._runners.values():
                runner.close(patience / 10)

    def _tell_all(self, message: Cancel | Leave, patience: float) -> tuple[list[tuple[int, Any]], bool]:
        for runner in self._runners.values():
            runner.cancel()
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
