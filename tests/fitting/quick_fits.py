"""Whole fits with few starts and no bootstrap."""

import atexit
import shutil
import tempfile
import uuid
from pathlib import Path

import hpcopt
from hpcopt.api.fitting import Fit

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
    return Fit(hpcopt.run(job_of(*arguments, **keys), _FOLDER / f"{uuid.uuid4().hex}.h5", quiet=True).store)
