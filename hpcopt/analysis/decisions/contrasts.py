"""Each scenario beside a baseline, in the few numbers of a run that matter most."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcopt.analysis import trajectories
from hpcopt.analysis.access import is_number, measures
from hpcopt.analysis.findings import Line, table_lines, warning
from hpcopt.analysis.replicates import outcomes
from hpcopt.analysis.statistics import RISK
from hpcopt.analysis.statistics.differences import Compared, Differences, baselines_of, differences
from hpcopt.analysis.wording import number, percent, printable, settings
from hpcopt.errors import InputError
from hpcopt.store import Store
from hpcopt.store.study import DRAWS

MOST_POINTS, MOST_SHOWN = 12, 4


class Contrasts(NamedTuple):
    store: Store
    bases: np.ndarray  # This is the baseline of each point.
    baseline: str
    found: dict[str, Differences]

    @classmethod
    def of(cls, store: Store, baseline: Mapping[str, Any] | None, names: list[str]) -> "Contrasts":
        """By default the first point is the baseline of all."""
        study, (first,) = store.study, store.study.kept([0])
        if study.points == 1 or not names:
            raise InputError(f"{store.path} has no differences: they need two points, and a number that each run gives")
        bases = baselines_of(store, baseline) if baseline else np.full(study.points, first)
        found = {name: differences(store, bases, Compared.of(store, name), RISK) for name in names}
        return cls(store, bases, settings(dict(baseline or study.coordinates(first))), found)

    @property
    def interval(self) -> str:
        return "middle 95 % over the draws" if DRAWS in self.store.study.details else "95 % interval of that mean"

    @property
    def doubts(self) -> list[str]:
        return list(dict.fromkeys(doubt for found in self.found.values() for doubt in found.doubts))


def all_numbers(store: Store) -> list[str]:
    """List each number that a run gives, with the final and the highest value of each state."""
    names = [name for name in measures(store) if is_number(store, name) and name not in store.study.flags]
    kinds = [kind for kind in ("final", "max") if {kind, "trajectory"} & store.variables.keys()]
    return list(
        dict.fromkeys(names + [f"{kind}[{one}]" for kind in kinds for one in store.study.labels.get("state", ())])
    )


def chief_numbers(store: Store) -> list[str]:
    """Choose the cost, the peaks of what rises and falls, and the ends of what only rises, such as the cases so far."""
    names = [name for name in all_numbers(store) if name not in ("violation", "feasible")]
    if "trajectory" not in store.variables or not len(
        paths := outcomes.sample(store, "trajectory", *store.study.kept([0]))
    ):
        return names[:MOST_SHOWN]
    mean, labels = paths[:, :, : trajectories.length(paths)].mean(axis=0), store.study.labels["state"]
    slack = 1e-9 * np.abs(mean).max(axis=1)
    rises, ends_high = mean.max(axis=1) > mean[:, 0] + slack, mean.max(axis=1) <= mean[:, -1] + slack
    totals, peaks = (np.array(labels)[rises & is_of_kind][::-1] for is_of_kind in (ends_high, ~ends_high))
    stored = [name for name in names if name in store.variables]
    chosen = [*stored, *(f"final[{one}]" for one in totals[:2]), *(f"max[{one}]" for one in peaks)]
    return list(dict.fromkeys(chosen if len(chosen) > len(stored) else names))[:MOST_SHOWN]


def contrast_lines(contrasts: Contrasts) -> Iterator[Line]:
    study = contrasts.store.study
    rows = [["", "scenario", "mean", "difference", contrasts.interval, "chance of lowest", "of highest"]]
    for name, (values, _) in contrasts.found.items():
        for point in study.kept(range(study.kept_points)):
            level, mean, low, high = (
                number(values[key][point], 5) for key in ("value", "difference", "lower", "upper")
            )
            gap = ["", ""] if point == contrasts.bases[point] else [mean, f"{low} to {high}"]
            chances = (values.get(key, np.nan * values["value"])[point] for key in ("chance_lowest", "chance_highest"))
            heading = printable(name, 40) if point == contrasts.bases[point] else ""
            row = [heading, settings(study.coordinates(point)), level, *gap]
            rows.append(row + ["" if np.isnan(chance) else percent(chance) for chance in chances])
    yield f"Each run less the same run at {contrasts.baseline}:"
    yield from table_lines(rows)
    yield from (warning(f"{doubt}.") for doubt in contrasts.doubts)
