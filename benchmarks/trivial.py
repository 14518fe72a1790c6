"""A function that costs nothing, and other ways to sweep it. As a script it prints a peer's runs per second."""

import sys
import time


def add(x: float, y: float) -> float:
    return x + y


def plainly() -> float:
    """The best of three laps of a loop that calls it by keyword, as hpcopt's users write it, and keeps the results."""
    points, rates = [{"x": float(x), "y": float(y)} for x in range(1000) for y in range(1000)], []
    for _ in range(3):
        began = time.perf_counter()
        [add(**point) for point in points]
        rates.append(len(points) / (time.perf_counter() - began))
    return max(rates)


def with_futures() -> float:
    """At its best chunk size."""
    from mpi4py.futures import MPIPoolExecutor

    points, rates = [(float(x), float(y)) for x in range(1000) for y in range(1000)], []
    with MPIPoolExecutor() as pool:
        pool.submit(add, 0.0, 0.0).result()
        for chunksize in (300, 3000, 30_000):
            began = time.perf_counter()
            list(pool.starmap(add, points, chunksize=chunksize))
            rates.append(len(points) / (time.perf_counter() - began))
    return max(rates)


def with_xyzpy(**options: int) -> float:
    import xyzpy

    side = 100 if options else 1000
    axes, runner = {name: [float(value) for value in range(side)] for name in "xy"}, xyzpy.Runner(add, "value")
    runner.run_combos({"x": [0.0, 1.0], "y": [0.0]}, verbosity=0, **options)
    began = time.perf_counter()
    runner.run_combos(axes, verbosity=0, **options)
    return side * side / (time.perf_counter() - began)


if __name__ == "__main__":
    peers = {"futures": with_futures, "xyzpy": with_xyzpy, "xyzpy-parallel": lambda: with_xyzpy(num_workers=2)}
    peers["plain"] = plainly
    print(peers[sys.argv[1]]())
