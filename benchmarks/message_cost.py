"""Under `mpiexec -n 2`: prints the seconds that rank 0 spends on sending an order and receiving a report."""

import sys
import time

from hpcopt.engine.messages import Order, Report
from hpcopt.engine.mpi_library import join_world

EXCHANGES, AHEAD = 20_000, 64


def main(payload_bytes: int) -> None:
    world, order, report = join_world(), Order(range(400), 30.0, {}), Report(bytes(payload_bytes), 400, seconds=1.0)
    began = time.perf_counter()
    for _ in range(0 if world.rank else AHEAD):
        world.send(1, order)
    for number in range(EXCHANGES):
        while not (arrived := world.receive()) or arrived[1] is None:
            pass
        if world.rank or number < EXCHANGES - AHEAD:
            world.send(1 - world.rank, report if world.rank else order)
    if not world.rank:
        print((time.perf_counter() - began) / EXCHANGES)
    world.close()


if __name__ == "__main__":
    main(int(sys.argv[1]))
