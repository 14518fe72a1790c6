"""Running a user's code in the caller's own process, as `cost` and `solve` do."""

import contextlib
from collections.abc import Iterator

from hpcopt.errors import HpcoptError
from hpcopt.introspection.tracebacks import locate
from hpcopt.models.base import Model
from hpcopt.problems.base import Problem
from hpcopt.tasks.isolation import seeded_globally

AnyProblem = str | Model | Problem


@contextlib.contextmanager
def in_this_process() -> Iterator[None]:
    """Run a user's code without changing the caller's random streams or folder. An error names the user's line."""
    with seeded_globally(), contextlib.chdir("."):
        try:
            yield
        except Exception as error:
            if not isinstance(error, HpcoptError):
                error.add_note(f"It was raised at\n{locate(error)}")
            raise
