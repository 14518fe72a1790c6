"""The runs of a random simulation in words and tables."""

import numpy as np

from hpcopt.analysis.replicates import outcomes
from hpcopt.analysis.replicates.outcomes import Sums
from hpcopt.analysis.statistics import RISK, binomial
from hpcopt.analysis.wording import counted, extremes, in_columns, number, percent, place, printable, with_interval
from hpcopt.store import Store

MOST_IN_FULL, _MOST_ROWS, _MOST_EXTINCT = 3, 8, 4
_WORDS = {"final": "final", "max": "highest", "time_of_max": "time of highest"}


def summary_lines(store: Store) -> list[str]:
    study, sums = store.study, {kind: outcomes.sums(store, kind) for kind in outcomes.kinds_in(store)}
    if not sums:
        return []
    if study.points > MOST_IN_FULL:
        return _of_many(store, sums)
    runs = next(iter(sums.values())).runs
    return [line for point in np.flatnonzero(runs).tolist() for line in _in_full(store, sums, point)]


def _chance(count: int, runs: int) -> str:
    return with_interval(count / runs, *binomial.wilson(np.array(count), np.array(runs), RISK))


def _in_full(store: Store, sums: dict[str, Sums], point: int) -> list[str]:
    study, labels, runs = store.study, store.study.labels["state"], int(next(iter(sums.values())).runs[point])
    samples = {kind: outcomes.sample(store, kind, point) for kind in sums}
    if not (sampled := len(next(iter(samples.values())))):
        return []
    rows = [["", "mean", "its standard error", "median", "middle 95 % of the runs"]]
    for kind, sample in samples.items():
        for at, label in enumerate(labels[:_MOST_ROWS]):
            with np.errstate(all="ignore"):
                low, median, high = map(number, np.quantile(sample[:, at], [0.025, 0.5, 0.975], method="nearest"))
                error = number(sample[:, at].std(ddof=1) / np.sqrt(runs), 2) if sampled > 1 else ""
            name, mean = f"{_WORDS[kind]} {printable(label, 30)}", number(sums[kind].means[point, at], 5)
            rows.append([name, mean, error, median, f"{low} to {high}"])
    limits = [f"quantiles from the first {sampled:,}"] * (sampled < runs)
    limits += [f"the first {_MOST_ROWS} of {len(labels):,} quantities"] * (len(labels) > _MOST_ROWS)
    heading = f"Over {counted(runs, 'run')}{place(study, point)}" + f" ({'; '.join(limits)})" * bool(limits)
    if runs == 1:
        rows = [[name, value] for name, _, _, value, _ in rows[1:]]
    lines = [f"{heading}:", *(f"  {line}" for line in in_columns(rows))]
    if study.count == 1 and outcomes.is_random(study, point):
        lines.append("Another run would differ by chance. Raise runs.count to see how far.")
    if "final" in sums and runs > 1 and outcomes.is_random(study, point):
        counts = zip(outcomes.compartments(study), sums["final"].extinct[point].tolist(), strict=True)
        ends = [f"{printable(name)} ends at 0 in {_chance(count, runs)}" for name, count in counts if count]
        lines += [f"Extinction, with 95 % intervals: {'; '.join(ends[:_MOST_EXTINCT])}."] * bool(ends)
        lines += _two_kinds(store, samples["final"])
    return lines


def _two_kinds(store: Store, finals: np.ndarray) -> list[str]:
    at, gap = outcomes.final_size(store.study, finals)
    if np.isnan(gap):
        return []
    sizes, is_low = finals[:, at], finals[:, at] <= gap
    is_gone = [
        (~finals[is_low][:, some].any(axis=1)).mean() > 0.99 for some in outcomes.compartments(store.study).values()
    ]
    low, median, high = map(number, np.quantile(sizes[~is_low], [0.025, 0.5, 0.975], method="nearest"))
    heading = "Early extinction" if any(is_gone) and "flows" in store.study.details else "The runs are of two kinds"
    small = f"end with {printable(store.study.labels['state'][at])} at most {number(sizes[is_low].max())}"
    large = f"In the others its median is {median}, and 95 % lie from {low} to {high}"
    return [f"{heading}: {_chance(int(is_low.sum()), len(sizes))} of the runs {small}. {large}."]


def _of_many(store: Store, sums: dict[str, Sums]) -> list[str]:
    study, lines = store.study, list[str]()
    kind, (runs, means, extinct) = next(iter(sums.items()))
    for label, column in list(zip(study.labels["state"], means.T, strict=True))[:_MOST_ROWS]:
        if not np.isnan(column).all():
            lines.append(
                f"{'Mean' if study.count > 1 else 'The'} {_WORDS[kind]} {printable(label)}: {extremes(study, column)}."
            )
    if not outcomes.has_random_runs(study):
        return lines
    shares = dict(zip(outcomes.compartments(study), extinct.T / np.where(runs > 0, runs, np.nan), strict=True))
    for name in [name for name, column in shares.items() if (column > 0).any()][:_MOST_EXTINCT]:
        lines.append(f"Chance that {printable(name)} ends at 0: {extremes(study, shares[name], percent)}.")
    return lines
