"""What every rank but 0 does: pass orders to its computing process, and reports back."""

import socket
import traceback
from collections.abc import Callable
from typing import Any

from hpcopt.engine.runner import Runner, wait_for
from hpcopt.engine.stopping import RESUMABLE, StopFlag, Stopped
from hpcopt.engine.work import Cancel, Fatal, Leave, Ready, Start, Stopping, Work
from hpcopt.engine.world import World
from hpcopt.errors import HpcoptError

_SILENT_MASTER_SECONDS = 5.0  # after a stop. When rank 0 dies, srun sends the others TERM, and waits for them


def serve(world: World, load: Callable[[], Work], stop: StopFlag) -> Any:
    """Returns the outcome that the master sends. Faults go to the master too, so that each is printed once."""
    work = _attempt(load, stop)  # while rank 0 does the same, and then compiles for all
    runners: list[Runner] = []
    try:
        while True:
            if stop.reason and runners:
                _close(world, runners)
                world.send(0, Stopping(stop.reason))
            for report in (reports := runners[0].collect() if runners else []):
                world.send(0, report)
            if not (arrived := world.receive()):
                if stop.is_out_of_grace(_SILENT_MASTER_SECONDS):
                    world.abort(RESUMABLE)
                if not reports:
                    wait_for(runners, world.nap(any(runner.is_evaluating for runner in runners)))
                continue
            match message := arrived[1]:
                case Start() if isinstance(work, Fatal | Stopping):
                    world.send(0, work)
                case Start():
                    fault = _attempt(work.prepare, stop)
                    runners += [] if fault else [Runner(work, world.rank)]
                    world.send(0, fault or Ready(work.study.layout))
                case Cancel():
                    _close(world, runners)
                    world.send(0, message)
                case Leave():
                    world.send(0, Leave())
                    return message.outcome
                case _ if runners:
                    runners[0].submit(message)
    except Exception:
        traceback.print_exc()
        world.abort(1)  # the master would wait for this rank for ever
    finally:
        for runner in runners:
            runner.close()


def _close(world: World, runners: list[Runner]) -> None:
    while runners:
        runner = runners.pop()
        for report in runner.collect():
            world.send(0, report)
        runner.close()


def _attempt(action: Callable[[], Any], stop: StopFlag) -> Any:
    try:
        with stop.impatient():
            return action()
    except Stopped:
        return Stopping(stop.reason)
    except Exception as error:
        return Fatal(
            f"on {socket.gethostname()}, {error if isinstance(error, HpcoptError) else traceback.format_exc()}"
        )
