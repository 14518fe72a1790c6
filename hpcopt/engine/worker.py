"""The loop of every rank but 0, which passes orders to its computing process and sends the reports back."""

import socket
import sys
import traceback
from typing import Any

from hpcopt.engine.messages import Cancel, Fatal, Leave, Load, Start, Stopping
from hpcopt.engine.parent import CleanParent
from hpcopt.engine.runner import Runner, wait_for
from hpcopt.engine.stopping import RESUMABLE, StopFlag
from hpcopt.engine.world import World
from hpcopt.errors import HpcoptError

# After a stop, a rank waits this long for rank 0. If rank 0 has died, srun sends the others TERM and waits for them.
_SILENT_MASTER_SECONDS = 5.0


def serve(world: World, parent: CleanParent | HpcoptError, stop: StopFlag) -> Any:
    """Work until the master sends an outcome, and return it. Faults go to the master, so each is printed once."""
    runner: Runner | None = None
    has_stopped = False
    try:
        while True:
            if stop.reason and not has_stopped:
                _cancel(world, runner)
                world.send(0, Stopping(stop.reason))
                has_stopped = True
            for report in (reports := runner.collect() if runner else []):
                world.send(0, report)
            if not (arrived := world.receive()):
                if stop.is_out_of_grace(_SILENT_MASTER_SECONDS):
                    world.abort(RESUMABLE)
                if world.newly_silent():
                    who, limit = f"rank {world.rank} on {socket.gethostname()}", world.silence_limit
                    print(f"{who} has not heard from rank 0 for {limit:.0f} s, and ends", file=sys.stderr)
                    world.abort(RESUMABLE)
                if not reports:
                    wait_for([runner] if runner else [], world.poll_interval(bool(runner and runner.is_evaluating)))
                continue
            match message := arrived[1]:
                case None:
                    pass
                case Cancel():
                    _cancel(world, runner)
                    world.send(0, message)
                case Leave():
                    if runner:
                        runner.close(0.3 if stop.reason else 60)
                    world.send(0, Leave(), is_last=True)
                    return message.outcome
                case _ if has_stopped:
                    pass
                case Load() if isinstance(parent, CleanParent):
                    if runner:
                        runner.close(0)
                    runner = Runner(parent, world.rank, message)  # Rank 0 loads meanwhile, and compiles for all.
                case Load():
                    world.send(0, Fatal(f"on {socket.gethostname()}, {parent}"))
                case Start() if runner:
                    runner.start(message)
                case _ if runner:
                    runner.submit(message)
    except Exception:
        traceback.print_exc()
        world.abort(1)  # This is a bug in hpcopt.
    finally:
        if runner:
            runner.close(0)


def _cancel(world: World, runner: Runner | None) -> None:
    if runner:
        for report in runner.collect():
            world.send(0, report)
        runner.cancel()
