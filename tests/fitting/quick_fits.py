"""Whole fits in the test's own process, without the engine."""

import atexit
import shutil
import tempfile
import uuid
from pathlib import Path

from in_process import fill

from hpcopt.api.fitting import Fit
from hpcopt.job import load_job
from hpcopt.store import Store, codec
from hpcopt.store.schema import Schema
from hpcopt.store.writer import Writer

_FOLDER = Path(tempfile.mkdtemp(prefix="hpcopt-test-"))
atexit.register(shutil.rmtree, _FOLDER, ignore_errors=True)


def job_of(model, data, free, observe, *, starts=8, guess=None, budget=None, parameters=None, **keys):
    """The times are in the column `t`."""
    return {
        "problem": {"name": model, **(parameters or {})},
        "fit": {"data": data, "time": "t", "free": free, "observe": observe, "bootstrap": 0} | keys,
        "solver": {key: value for key, value in (("guess", guess), ("max_evaluations", budget)) if value},
        "runs": {"count": starts},
    }


def quick_fit(*arguments, **keys):
    tables, store = job_of(*arguments, **keys), _FOLDER / f"{uuid.uuid4().hex}.h5"
    fill(tables, store)
    job = load_job(tables)
    with Store(store) as opened:
        (plan,) = job.follow_up.pending(opened)
    outputs = None
    try:
        while True:
            asked = plan.send(outputs)
            outputs = job.task.further(job.study.values(0), 1, asked) if asked else []
    except StopIteration as end:
        with Writer(store, job.study, job.defaults) as writer:
            writer.admit(Schema.of(end.value))
            writer.append(codec.encode(end.value))
            writer.fold()
    return Fit(store)
