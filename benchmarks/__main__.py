"""python -m benchmarks [NAME...]: run all benchmarks, or those named, and print their tables."""

import importlib
import sys

from hpcopt.engine.launcher import hold_thread_pools

NAMES = (
    "kernels", "limits", "own_models", "peers", "startup", "engine", "sweeps", "two_ranks", "cluster", "calibration",
    "racing", "bbob", "fronts", "solves", "fitting", "coverage", "districts", "controls", "commands",
    "outbreaks", "iterated", "posteriors", "joint", "decisions", "petab_problems", "growth",
    "search", "tuning",
)  # fmt: skip

hold_thread_pools()
if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"unknown benchmark {min(unknown)!r}; choose from {', '.join(NAMES)}")
harness = importlib.import_module("benchmarks.harness")
print(harness.machine())
for name in sys.argv[1:] or NAMES:
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n## {name}: {module.__doc__.splitlines()[0]}", flush=True)
    print(harness.table(module.measure()), flush=True)
