"""Wrote the stores in this folder, with the release at commit 5828de4. It runs with that release only.

For each job, NAME.h5 with its journal was stopped half-way, and NAME.finished.h5 is complete. All data is synthetic.
The files stand for users' old stores, so they are never written again.
"""

from pathlib import Path

import numpy as np

import hpcopt
from hpcopt.job.job import load_job
from hpcopt.store import codec, netcdf
from hpcopt.store.records import Checkpoint
from hpcopt.store.writer import Writer


def write_half(path):
    job = load_job(path)
    job.prepare()
    with Writer(path.with_suffix(".h5"), job.study) as writer:
        for part, first in enumerate((0, 2)):
            for batch in job.compute(np.arange(first, job.study.total, 4), {}, lambda cell, runs: None, np.inf):
                writer.append(codec.encode(batch, 0.5))
            if not part:
                writer.fold()
        if task := job.stepped:
            point, key = job.study.values(0), job.key(1)
            state = task.begin(point, key)
            for _ in range(5):
                state = task.advance(point, key, state, task.evaluate(point, task.candidates(point, state)))
            writer.append(codec.encode(Checkpoint(1, state), 0.25))


if __name__ == "__main__":
    folder = Path(__file__).parent
    if netcdf.FORMAT_VERSION != 1 or any(folder.glob("*.h5")):
        raise SystemExit("not written: the stores exist, or this is a later hpcopt")
    for job_file in sorted(folder.glob("*.toml")):
        write_half(job_file)
        hpcopt.run(job_file, job_file.with_suffix(".finished.h5"), quiet=True)
