"""A function that costs nothing, and two peers sweeping it. As a script it prints a peer's runs per second."""

import sys
import time


def add(x: float, y: float) -> float:
    return x + y


def with_futures() -> float:
    from mpi4py.futures import MPIPoolExecutor

    runs = 20_000
    with MPIPoolExecutor() as pool:
        pool.submit(add, 0.0, 0.0).result()
        began = time.perf_counter()
        list(pool.map(add, map(float, range(runs)), map(float, range(runs))))
        return runs / (time.perf_counter() - began)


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
    print(peers[sys.argv[1]]())
