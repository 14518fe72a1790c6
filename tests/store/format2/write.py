"""Wrote the stores in this folder, in format version 2. All data is synthetic.

For each job, NAME.h5 has a quarter of the runs and its journal another quarter, and NAME.finished.h5 is complete.
The files stand for users' old stores, so they are never written again.
"""

from pathlib import Path

import numpy as np

import hpcopt
from hpcopt.job.job import load_job
from hpcopt.store import codec, netcdf
from hpcopt.store.writer import Writer

if __name__ == "__main__":
    folder = Path(__file__).parent
    if netcdf.FORMAT_VERSION != 2 or any(folder.glob("*.h5")):
        raise SystemExit("not written: the stores exist, or this hpcopt writes another format")
    for path in sorted(folder.glob("*.toml")):
        job = load_job(path)
        with Writer(path.with_suffix(".h5"), job.study) as writer:
            for first in (0, 2):
                for batch in job.compute(np.arange(first, job.study.total, 4), {}, lambda cell, runs: None, np.inf):
                    writer.append(codec.encode(batch, 0.5))
                if not first:
                    writer.fold()
        hpcopt.run(path, path.with_suffix(".finished.h5"), quiet=True)
