"""The package's errors, and the wording that they share."""

import difflib
from collections.abc import Container, Iterable


class HpcoptError(Exception):
    """A fault the user can mend. The command line prints it without a traceback and exits with `exit_status`.

    Example:
        >>> try:
        ...     hpcopt.status("absent.h5")
        ... except hpcopt.HpcoptError as error:
        ...     error.exit_status
        2
    """

    exit_status = 2


class InputError(HpcoptError, ValueError):
    """A job, model, table, store or argument is not what it must be. It is also a ValueError.

    Example:
        >>> hpcopt.cost("sir1p", horizon=0)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        hpcopt.errors.InputError: problem.horizon = 0: expected a whole number, at least 2 ...
    """


class SaveError(HpcoptError):
    """Results could not be written. What was saved before stays readable, and the job can be resumed."""

    exit_status = 75


class Interrupted(Exception):
    """A stop was asked for while the job was loading, or during slow work on the store. Nothing is lost."""


class Halt(InputError):
    """Ends the whole job from inside a run, because further results could not be trusted."""


class Exhausted(HpcoptError):
    """A run found its process out of memory or file handles. Its arguments are the run's message and traceback."""

    def __str__(self) -> str:
        return str(self.args[1] or self.args[0])


def suggest(name: str, valid: Iterable[str], in_use: Container[str] = ()) -> str:
    """Suggest the nearest valid name that is not in use, and list the valid names if they are few."""
    by_folded = {choice.casefold(): choice for choice in valid}
    free = [folded for folded, choice in by_folded.items() if choice not in in_use]
    nearest = difflib.get_close_matches(name.casefold(), free, n=1, cutoff=0.5)
    parts = [f"Did you mean {by_folded[nearest[0]]!r}?"] if nearest else []
    if 0 < len(by_folded) <= 30:
        parts.append(f"Valid names: {', '.join(by_folded.values())}.")
    return " ".join(parts)


def shorten(value: object, limit: int = 80) -> str:
    """Quote a value for an error message, in at most `limit` characters."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."
