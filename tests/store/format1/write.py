"""Wrote synthetic.h5 and its journal: a job in format version 1, killed half-way. The data is made up.

The files stand for users' old stores, so they are never written again. A new format gets a folder of its own.
"""

from pathlib import Path

import numpy as np

from hpcopt.job.job import load_job
from hpcopt.store import codec, netcdf
from hpcopt.store.records import Batch, Checkpoint, Failure
from hpcopt.store.writer import Writer


def main():
    folder = Path(__file__).parent
    if netcdf.FORMAT_VERSION != 1 or (folder / "synthetic.h5").exists():
        raise SystemExit("not written: the store exists, or this hpcopt writes another format")
    job = load_job(folder / "job.toml")

    def add(writer, cells, failed, unfinished):
        for batch in job.compute(np.array(cells), {}, lambda cell, runs: None, np.inf):
            writer.append(codec.encode(batch, 1.5))
        failure = Failure(failed, f"ValueError: synthetic {failed}", "Traceback: synthetic", 3, "node7")
        writer.append(codec.encode(Batch(failures=[failure])))
        state = {"generation": np.array(unfinished), "genes": np.array([[0.25, 0.5]])}
        writer.append(codec.encode(Checkpoint(unfinished, state), 0.25))

    with Writer(folder / "synthetic.h5", job.study) as writer:
        add(writer, [0, 1], 2, 3)
        writer.fold()
        add(writer, [4, 7], 5, 6)


if __name__ == "__main__":
    main()
