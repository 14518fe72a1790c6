"""Splitting a job into shards with a store each, and `merge`, which joins them."""

import contextlib
import glob
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from hpcopt.api.inspecting import Status, status
from hpcopt.errors import InputError
from hpcopt.store import Store, Study
from hpcopt.store.growth import RegriddedStore, differences
from hpcopt.store.intervals import count_fits
from hpcopt.store.origin import Origin, origin_of
from hpcopt.store.searches import chooses_runs
from hpcopt.store.study import CORRECTIONS
from hpcopt.store.writer import Writer

MOST_SHARDS = 1000
_STRIPE = 64  # So many consecutive runs go to one shard, which is enough to fill the lanes.
_SHARD_MARK = re.compile(r"\.shard-\d+-of-\d+$")
_MOST_ASKED = 16  # A shard opens at most so many others, since a thousand may start together.


class Shard(NamedTuple):
    number: int  # Shards are counted from 1.
    of: int

    @classmethod
    def checked(cls, number: int, of: int) -> Self:
        if not 1 <= number <= of <= MOST_SHARDS:
            raise InputError(f"shard {number}/{of}: expected I/K with I from 1 to K, and K at most {MOST_SHARDS}")
        return cls(number, of)

    def owns(self, start: int, length: int, study: Study) -> np.ndarray:
        """Flag this shard's cells in a range. Stripes give each shard its share of the costly points."""
        stripe = min(_STRIPE, max(1, study.total // (8 * self.of)))
        return np.arange(start, start + length) // stripe % self.of == self.number - 1

    def store(self, whole: Path) -> Path:
        return whole.with_name(f"{whole.stem}.shard-{self.number}-of-{self.of}{whole.suffix}")

    def whole(self, store: Path) -> Path | None:
        """Return the store that this one is to be merged into, if its name says so and that store exists."""
        whole = store.with_name(store.name.replace(f".shard-{self.number}-of-{self.of}", ""))
        return whole if whole != store and whole.is_file() else None


@contextlib.contextmanager
def merged_before(whole: Path | None, study: Study, defaults: Mapping[str, Any]) -> Iterator[RegriddedStore | None]:
    """Open the store of an earlier merge, or give None if there is none or it holds another job."""
    with contextlib.ExitStack() as stack:
        store = None
        with contextlib.suppress(InputError):
            store = stack.enter_context(Store(whole)) if whole else None
        is_same_job = store and not differences(store.study, study, defaults)
        yield RegriddedStore(store, study, defaults) if store and is_same_job else None


def origin_among_shards(store: Path) -> Origin | None:
    """Return the origin of a store or, if it has no results, of a related shard, so that all can be merged."""
    stem = _SHARD_MARK.sub("", store.stem)
    shards = sorted(store.parent.glob(f"{glob.escape(stem)}.shard-*-of-*{glob.escape(store.suffix)}"))
    related = dict.fromkeys([store, store.with_name(stem + store.suffix), *shards[:_MOST_ASKED]])
    return next(filter(None, map(origin_of, related)), None)


def check_splittable(study: Study) -> None:
    if chooses_runs(study):
        plan = "[racing]" if "racing" in study.job else "[search]"
        raise InputError(f"a job with {plan} cannot be split into shards: each round needs all results so far")


def default_store(job: str | os.PathLike[str] | Mapping[str, Any], shard: Shard | None = None) -> Path:
    whole = Path("results", "job.h5" if isinstance(job, Mapping) else f"{Path(job).stem}.h5")
    return shard.store(whole) if shard else whole


def merge(stores: Sequence[str | os.PathLike[str]], output: str | os.PathLike[str]) -> Status:
    """Join stores of one job, such as its shards. They are left as they are.

    Shards of a fit have no intervals. The result's `fits_without_intervals` says so, and `run` on `output` adds them.

    Args:
        stores: The paths of the stores to join.
        output: The store to write. What it already holds is kept.

    Example:
        >>> job = {"function": {"call": lambda x: x**3}, "sweep": {"x": [1, 2, 3]}}
        >>> parts = [hpcopt.run(job, f"part{n}.h5", shard=(n, 2), quiet=True).store for n in (1, 2)]
        >>> hpcopt.merge(parts, "cubes.h5").done
        3
    """
    if not stores:
        raise InputError("there are no stores to merge")
    with contextlib.ExitStack() as stack:
        opened = [stack.enter_context(Store(path)) for path in dict.fromkeys(map(os.path.realpath, stores))]
        first = opened[0].study
        for other in opened[1:]:
            found = differences(first, other.study, {}) or differences(other.study, first, {})
            if not found and other.study.axes != first.axes:
                found = ["their axes are in another order, or have other labels"]
            if found or other.study.skips != first.skips:
                causes = "; ".join(found[:8]) or "runs.skip leaves out other points"
                raise InputError(f"{other.path} and {opened[0].path} hold different jobs: {causes}. Nothing was merged")
        with Writer(Path(output), _merged_study(opened)) as writer:
            writer.fold([store for store in opened if store.path != writer.path])
        for text in writer.warnings:
            warnings.warn(text, stacklevel=2)
    return status(output)


def _merged_study(stores: Sequence[Store]) -> Study:
    """Choose the merged store's study. If a fit's stores ask for different intervals, the one with the most wins."""
    study = max(stores, key=lambda one: (count_fits(one)[0], one.study.details.get("fit", {}).get("request", 0))).study
    details = {name: value for name, value in study.details.items() if name != "shard"}
    each = [one.study.details.get(CORRECTIONS, {}) for one in stores]
    if known := {name: text for one in each for name, text in one.items()}:
        lacking = {name for name, text in known.items() if text and any(name not in one for one in each)}
        details[CORRECTIONS] = {name: text for name, text in known.items() if name not in lacking}
        for name in sorted(lacking):
            warnings.warn(f"an earlier release began some of these stores, and since then {known[name]}", stacklevel=3)
    return replace(study, details=details)
