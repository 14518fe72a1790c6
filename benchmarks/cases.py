"""The published comparisons, read from the shipped jobs, in a form that can be timed without the engine."""

from typing import Any

import numpy as np

from benchmarks.harness import JOBS
from hpcopt.job import load_job
from hpcopt.solvers.run import Outcome
from hpcopt.tasks.base import section
from hpcopt.tasks.seeds import run_keys

PROBLEMS = ("sir1p", "sir2p", "sis2p")


class Case:
    def __init__(self, problem: str, solver: str, overrides: dict[str, Any] | None = None, job: Any = None) -> None:
        self.job = load_job(job or JOBS / f"compare_{problem}_{solver}.toml", overrides)
        self.job.prepare()
        self.task: Any = self.job.task
        self.point, self.settings = self.job.study.fixed, section(self.job.study.fixed, "solver")
        self.values = section(self.point, "problem")
        self.objective = self.task.guarded.objective(self.values)

    @property
    def target(self) -> float:
        return self.task.problem.model.best_known[0][1] + 0.001

    def solve(self, runs: int, first: int = 0) -> Outcome:
        return self.task.solve(self.point, run_keys(1, first + np.arange(runs)), self.task.targets)
