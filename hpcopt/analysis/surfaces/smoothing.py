"""A store's hit rates, or the means of one result, on surfaces that borrow strength from neighbouring settings."""

import functools
from typing import NamedTuple, NoReturn

import numpy as np

from hpcopt.analysis.access import is_number
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.statistics import RISK, binomial, racing
from hpcopt.analysis.statistics.goals import LOST, RESPONSE, Evidence, Goal, Surfaces, evidence_in
from hpcopt.analysis.statistics.success import Success, rivals
from hpcopt.analysis.surfaces.embedding import Embedding, embed, obstacle
from hpcopt.analysis.surfaces.surface import THOROUGH
from hpcopt.analysis.wording import counted, listed, printable
from hpcopt.errors import InputError
from hpcopt.store import Store
from hpcopt.store.searches import is_searched

FEWEST_SETTINGS = 5
# A grid is smoothed unasked if its number of settings is in this range, and a typical setting has few runs.
FEWEST_NOISY, _MOST_NOISY, _FEW_RUNS = 20, 20_000, 100
_NOISE = 0.2  # A map of means is speckled once their standard errors are this share of their spread.
# Sets of problem parameters that are this few and this large each get a surface of their own.
_MOST_SURFACES, _FEWEST_ALONE = 50, 100


class Smoothed(NamedTuple):
    """A surface's values at each setting."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    note: str
    misfits: int  # The runs of so many settings contradict the surface.


def has_few_runs(runs: np.ndarray) -> bool:
    """Whether a surface is worth its assumptions, given the runs at each setting."""
    return bool(FEWEST_NOISY <= np.count_nonzero(runs) <= _MOST_NOISY and np.median(runs[runs > 0]) <= _FEW_RUNS)


def is_mostly_noise(store: Store, variable: str) -> bool:
    """Whether chance would speckle a map of this variable's means."""
    study, goal = store.study, Goal.mean_of(variable)
    if not is_number(store, variable) or variable in study.flags or study.count == 1 or study.points > _MOST_NOISY:
        return False
    runs, means, squares, _ = evidence_in(store, goal, None)[RESPONSE]
    if not has_few_runs(runs) or not (repeated := runs > 1).any() or Smoothing(store, goal, None).obstacle:
        return False
    errors = squares[repeated] / (runs[repeated] * (runs[repeated] - 1))
    return bool(errors.mean() > _NOISE**2 * means[repeated].var())


class Smoothing:
    """The surfaces of one store, each fitted when it is first needed. Arrays have an entry for each setting."""

    def __init__(self, store: Store, goal: Goal, success: Success | None, pooled: bool = True) -> None:
        self._store, self._goal, self._success = store, goal, success
        self.instances = Instances(store.study, pooled)
        self.groups = rivals(self.instances)
        sizes = self.groups.sizes[self.groups.sizes > 0]
        self._is_apart = len(sizes) <= _MOST_SURFACES and sizes.min() >= _FEWEST_ALONE
        self._is_apart |= is_searched(store.study) and pooled
        self._fitted: dict[int, tuple[np.ndarray, Surfaces]] = {}

    def _members(self, group: int) -> np.ndarray:
        return self.groups.members(group) if self._is_apart else np.flatnonzero(self.instances.is_kept)

    @property
    def obstacle(self) -> str:
        """The reason why there can be no surface, or ""."""
        return obstacle(self.instances.settings, self._members(int(self.groups.sizes.argmax())))

    def _refuse(self, reason: str) -> NoReturn:
        subject = f"the {self._goal.subject} of {printable(self._store.study.name)}"
        raise InputError(f"{subject} cannot be smoothed: {reason}")

    @functools.cached_property
    def _evidence(self) -> Evidence:
        if reason := self.obstacle:
            self._refuse(reason)
        table = self.instances.training_points()
        return {name: one.take(table) for name, one in evidence_in(self._store, self._goal, self._success).items()}

    @functools.cached_property
    def _places(self) -> Embedding:
        return embed(self.instances.settings)

    @functools.cached_property
    def runs(self) -> np.ndarray:
        """The finished runs, on the instances that are not held out."""
        return np.asarray(self._evidence[LOST].runs.sum(axis=1))

    def surfaces_of(self, group: int) -> tuple[np.ndarray, Surfaces]:
        """The settings under the surface that covers this group, which may cover others too, and its fit."""
        if (key := group * self._is_apart) not in self._fitted:
            members = self._members(group)
            evidence = {name: one.take(members) for name, one in self._evidence.items()}
            self._fitted[key] = members, Surfaces(self._places.take(members), evidence, THOROUGH)
        return self._fitted[key]

    def misfits(self, surfaces: Surfaces) -> np.ndarray:
        """Flag the settings whose own counts rule out their interval on the surface."""
        surface = surfaces.surface()
        if not surface.is_rate:
            return np.zeros(len(surface.estimate), bool)
        lower, upper = surface.bounds(RISK / 2)
        runs = np.floor(surface.pooled.runs + 1e-6).astype(np.int64)
        hits = np.rint(surface.pooled.means * runs).astype(np.int64)
        share = RISK / 2 / np.count_nonzero(runs) / self._looks  # The risk is for all settings together.
        least, most = binomial.lower_bound(hits, runs, share), binomial.upper_bound(hits, runs, share)
        return np.asarray((least > upper) | (most < lower))

    @property
    def _looks(self) -> int:
        return racing.looks(self._store.study, self.runs)

    def values(self, risk: float, groups: np.ndarray | None = None) -> Smoothed:
        """Smooth all groups or some. A value is NaN where there is no run to go by, and a mean where most runs fail."""
        found, names, misfits = np.full((3, self.instances.settings.points), np.nan), list[str](), 0
        groups = np.flatnonzero(self.groups.sizes) if groups is None else groups[self.groups.sizes[groups] > 0]
        for group in groups[: None if self._is_apart else 1].tolist():
            members, surfaces = self.surfaces_of(group)
            if not surfaces.has(RESPONSE):
                continue
            surface, is_off = surfaces.surface(), self.misfits(surfaces)
            runs, rates = surface.pooled.runs[is_off], surface.pooled.means[is_off]
            found[:, members] = surface.estimate, *surface.bounds(risk / 2)
            found[:, members[is_off]] = rates, *binomial.wilson(rates * runs, runs, risk / self._looks)
            if self._goal.variable:
                found[:, members[~surfaces.mostly_succeeds]] = np.nan
            names, misfits = names + surfaces.places.names, misfits + int(is_off.sum())
        over = listed([printable(name, 60) for name in dict.fromkeys(names)])
        note = f"Smoothed over {over}." if over else ""
        if misfits:
            fault = f"The runs contradict a smooth surface at {counted(misfits, 'point')}"
            note += f" {fault}, where the plain rate is given. Do not trust the surface near there."
        return Smoothed(found[0], found[1], found[2], note, misfits)

    def where_run(self, risk: float, groups: np.ndarray | None = None) -> Smoothed:
        """Return `values`, but with the gaps of an unfinished grid left open. A search leaves its gaps on purpose."""
        if is_searched(self._store.study):
            return self.values(risk, groups)
        if self.groups.sizes.sum() < FEWEST_SETTINGS:
            self._refuse(f"it needs a numeric axis with at least {FEWEST_SETTINGS} values, or as many settings in all")
        found = self.values(risk, groups)
        for layer in found[:3]:
            layer[self.runs == 0] = np.nan
        return found
