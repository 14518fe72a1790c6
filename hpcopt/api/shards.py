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
from hpcopt.store.growth import differences
from hpcopt.store.intervals import count_fits
from hpcopt.store.origin import Origin, origin_of
from hpcopt.store.regridded import RegriddedStore
from hpcopt.store.study import CORRECTIONS
from hpcopt.store.writer import Writer

MOST_SHARDS = 1000
_STRIPE = 64  # consecutive runs that go to one shard: enough to fill the lanes
_SHARD_MARK = re.compile(r"\.shard-\d+-of-\d+$")
_MOST_ASKED = 16  # other shards, since a thousand that start together must not all open each other


class Shard(NamedTuple):
    number: int  # from 1
    of: int

    @classmethod
    def checked(cls, number: int, of: int) -> Self:
        if not 1 <= number <= of <= MOST_SHARDS:
            raise InputError(f"shard {number}/{of}: expected I/K with I from 1 to K, and K at most {MOST_SHARDS}")
        return cls(number, of)

    def owns(self, start: int, length: int, study: Study) -> np.ndarray:
        """Which cells of a range are this shard's. Stripes give each shard its share of the costly points."""
        stripe = min(_STRIPE, max(1, study.total // (8 * self.of)))
        return np.arange(start, start + length) // stripe % self.of == self.number - 1

    def store(self, whole: Path) -> Path:
        return whole.with_name(f"{whole.stem}.shard-{self.number}-of-{self.of}{whole.suffix}")

    def whole(self, store: Path) -> Path | None:
        """The store that this one is to be merged into, if its name says so and that exists."""
        whole = store.with_name(store.name.replace(f".shard-{self.number}-of-{self.of}", ""))
        return whole if whole != store and whole.is_file() else None


@contextlib.contextmanager
def merged_before(whole: Path | None, study: Study, defaults: Mapping[str, Any]) -> Iterator[RegriddedStore | None]:
    """What an earlier merge holds of the study. A store of some other job holds nothing of it."""
    with contextlib.ExitStack() as stack:
        store = None
        with contextlib.suppress(InputError):
            store = stack.enter_context(Store(whole)) if whole else None
        yield (
            RegriddedStore(store, study, defaults) if store and not differences(store.study, study, defaults) else None
        )


def origin_among_shards(store: Path) -> Origin | None:
    """The origin of a whole store or a shard. One without results takes that of its kin, so that all can be merged."""
    stem = _SHARD_MARK.sub("", store.stem)
    shards = sorted(store.parent.glob(f"{glob.escape(stem)}.shard-*-of-*{glob.escape(store.suffix)}"))
    kin = dict.fromkeys([store, store.with_name(stem + store.suffix), *shards[:_MOST_ASKED]])
    return next(filter(None, map(origin_of, kin)), None)


def check_splittable(study: Study) -> None:
    if "racing" in study.job:
        raise InputError("a job with [racing] cannot be split into shards: each round needs all results so far")


def default_store(job: str | os.PathLike[str] | Mapping[str, Any], shard: Shard | None = None) -> Path:
    whole = Path("results", "job.h5" if isinstance(job, Mapping) else f"{Path(job).stem}.h5")
    return shard.store(whole) if shard else whole


def merge(stores: Sequence[str | os.PathLike[str]], output: str | os.PathLike[str]) -> Status:
    """Join stores of one job, such as its shards. They are left as they are.

    Shards of a fit have no intervals. The result's `fits_without_intervals` says so, and `run` on `output` adds them.

    Args:
        stores: Their paths.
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
    """Stores of one fit may ask for different intervals. The one that has the most of them decides, in any order."""
    study = max(stores, key=lambda one: (count_fits(one)[0], one.study.details.get("fit", {}).get("request", 0))).study
    details = {name: value for name, value in study.details.items() if name != "shard"}
    each = [one.study.details.get(CORRECTIONS, {}) for one in stores]
    if known := {name: text for one in each for name, text in one.items()}:
        details[CORRECTIONS] = {
            name: text for name, text in known.items() if not text or all(name in one for one in each)
        }
        for name in sorted(known.keys() - details[CORRECTIONS].keys()):
            warnings.warn(f"an earlier release began some of these stores, and since then {known[name]}", stacklevel=3)
    return replace(study, details=details)
