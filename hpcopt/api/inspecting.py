"""`status` and `load`: looking at a store, also while a job writes it."""

import collections
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hpcopt.analysis.findings import warning
from hpcopt.analysis.wording import skip_lines
from hpcopt.engine.progress import clock, pace
from hpcopt.introspection.machine import mixed_machines
from hpcopt.store import Store
from hpcopt.store.claim import live_progress
from hpcopt.store.intervals import count_fits
from hpcopt.store.replacement import rereading
from hpcopt.store.searches import findings_of, is_searched, planned_runs

if TYPE_CHECKING:
    import xarray as xr


class _StatusFields(NamedTuple):
    done: int
    failed: int
    missing: int
    total: int  # This leaves out the runs of skipped points.
    running: bool
    rate: float | None  # While a job is running, this gives its runs per second.
    seconds_left: float | None
    core_seconds: float


class Status(_StatusFields):
    """A store's progress. `fits_without_intervals` counts the unfinished fits, and is left out in unpacking."""

    fits_without_intervals = 0

    def __repr__(self) -> str:
        waiting = f", fits_without_intervals={self.fits_without_intervals}" * bool(self.fits_without_intervals)
        return f"{super().__repr__()[:-1]}{waiting})"

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"fits_without_intervals": self.fits_without_intervals}


@rereading
def status(store: str | os.PathLike[str]) -> Status:
    """Report how far a store has come, also while its job is running.

    A fit is complete only when `fits_without_intervals` is 0 too, since its intervals come after all its runs.

    Args:
        store: The store's path.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.status(store).done, hpcopt.status(store).missing
        (6336, 0)
    """
    with Store(store) as opened:
        return _status(opened)


@rereading
def load(store: str | os.PathLike[str], variables: Iterable[str] | None = None) -> "xr.Dataset":
    """Load a store into memory, with the results in its journal, which xarray.open_dataset would not see.

    Results that are texts are given as such, and are empty where a run has none.

    Args:
        store: The store's path.
        variables: The names of those to read. By default all are.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> round(float(hpcopt.load(store, ["cost"]).cost.sel(alpha=0.999).min()), 3)
        144.66
    """
    with Store(store) as opened:
        return opened.dataset([variables] if isinstance(variables, str) else variables)


def _status(store: Store) -> Status:
    (done, failed), total, live = store.tally(), store.study.kept_runs, live_progress(store.path)
    if is_searched(store.study):  # The runs that a search does not need are not missing.
        total = done + failed if findings_of(store.study) else max(planned_runs(store.study), done + failed)
    rate, left = (live or {}).get("rate"), (live or {}).get("seconds_left")
    now = Status(done, failed, total - done - failed, total, live is not None, rate, left, store.core_seconds)
    now.fits_without_intervals = count_fits(store)[1]
    return now


@rereading
def status_lines(path: Path) -> list[str]:
    with Store(path) as store:
        study, now = store.study, _status(store)
        lines = [
            f"{path}: {study.title}",
            f"{now.done:,} done, {now.failed:,} failed, {now.missing:,} missing, of {now.total:,} runs",
            *skip_lines(store),
            *interval_lines(now),
            *(str(warning(f"{line}.")) for line in mixed_machines(store.machines)),
            f"Computing time so far: {clock(now.core_seconds)} on one core",
        ]
        if now.running:
            lines.append(f"Running: {pace(now.rate or 0, now.seconds_left)}")
        elif shard := study.details.get("shard"):
            number, count = shard
            lines.append(f"Not running. This is shard {number} of {count}; the other shards' runs count as missing.")
        elif is_searched(study) and findings_of(study) is not None:
            lines.append("The search is over.")
        elif is_searched(study):
            lines.append("Not running: repeat the command to go on with the search.")
        elif now.missing and "racing" in study.job and _race_is_over(store):
            lines.append("The race is over. The missing runs are those of points that were dropped.")
        elif now.missing:
            guess = now.missing * now.core_seconds / max(1, now.done + now.failed)
            more = f" At the mean time per run so far, {clock(guess)} on one core is left." if now.done else ""
            lines.append(f"Not running: repeat the command to go on.{more}")
        elif now.fits_without_intervals:
            lines.append("Not running: repeat the command to go on.")
        return lines + failure_lines(store)


def interval_lines(now: Status) -> list[str]:
    waiting = now.fits_without_intervals
    return [f"{waiting:,} of the fits lack{'s' * (waiting == 1)} intervals, which are still to come."] * bool(waiting)


def _race_is_over(store: Store) -> bool:
    from hpcopt.analysis.statistics.rounds import next_round

    return next_round(store) is None


def _without_time(message: str) -> str:
    """Leave out the model's time, since the runs of a random model meet the same fault at different times."""
    return re.sub(r"\b(at|by) t = [-+.e\d]+", "", message)


def failure_lines(store: Store) -> list[str]:
    """Describe one failure in full, and then each of the commonest causes in a line."""
    if not (failures := store.failures()):
        return []
    first, describe = failures[0], store.study.describe
    in_full = first.traceback.rstrip() or first.message
    lines = [f"Failed at {describe(first.cell)} (rank {first.rank} on {first.host}):", in_full]
    by_cause = collections.defaultdict(list)
    for failure in failures[1:]:
        by_cause[_without_time(failure.message)].append(failure)
    for cause, alike in sorted(by_cause.items(), key=lambda item: -len(item[1]))[:5]:
        others = f" and {len(alike) - 1:,} more" if len(alike) > 1 else ""
        message = "the same" if cause == _without_time(first.message) else alike[0].message
        lines.append(f"Also at {describe(alike[0].cell)}{others}: {message}")
    return lines + [f"And {len(by_cause) - 5:,} other causes."] * (len(by_cause) > 5)
