"""Wrote the stores in this folder, in format version 2. All data is synthetic.

policies.h5 has one point done and one set aside, and its journal has another. policies.finished.h5 has all four.
The files stand for users' old stores, so they are never written again.
"""

from pathlib import Path

import numpy as np

import hpcopt
from hpcopt.job.job import load_job
from hpcopt.store import codec, netcdf
from hpcopt.store.writer import Writer

if __name__ == "__main__":
    path = Path(__file__).with_name("policies.toml")
    if netcdf.FORMAT_VERSION != 2 or any(path.parent.glob("*.h5")):
        raise SystemExit("not written: the stores exist, or this hpcopt writes another format")
    hpcopt.run(path, path.with_suffix(".finished.h5"), overrides={"runs.skip": []}, quiet=True)
    hpcopt.run(path, path.with_suffix(".h5"), overrides={"runs.skip": '(policy == "open") != (size > 1)'}, quiet=True)
    job = load_job(path)
    with Writer(path.with_suffix(".h5"), job.study) as writer:
        for batch in job.compute(np.array([2, 3]), {}, lambda cell, runs: None, np.inf):
            writer.append(codec.encode(batch, 0.5))
