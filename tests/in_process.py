"""Filling a store without the engine and its processes, for tests that are about something else."""

import numpy as np

import hpcopt
from hpcopt.api.invocation import Result
from hpcopt.job import load_job
from hpcopt.store import MISSING, codec
from hpcopt.store.schema import Schema
from hpcopt.store.writer import Writer


def fill(tables, store, overrides=None, every=slice(None)):
    """Computes the missing runs, or a slice of them. Returns what `hpcopt.run` would, but for the exit status."""
    job = load_job(tables, overrides)
    job.prepare()
    with Writer(store, job.study, job.defaults) as writer:
        cells = np.flatnonzero(writer.progress()[0] == MISSING)[every]
        for batch in job.compute(cells, {}, lambda cell, runs: None, np.inf) if len(cells) else ():
            writer.admit(Schema.of(batch))
            writer.append(codec.encode(batch))
        writer.fold()
    now = hpcopt.status(store)
    return Result(store, now.done, now.failed, now.total, len(cells), None)
