"""The indices of a subject at each of its positions, with all that casts doubt on them."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcopt.analysis.sensitivities.design import SampledDesign
from hpcopt.analysis.sensitivities.prcc import rank_correlations
from hpcopt.analysis.sensitivities.responses import CONSTANT, SUFFIXES, Indices, Response, responses
from hpcopt.analysis.sensitivities.sobol import sobol_indices
from hpcopt.analysis.sensitivities.subjects import Subject
from hpcopt.analysis.statistics import RISK
from hpcopt.analysis.wording import counted, listed, printable
from hpcopt.store import Store

WIDEST = {"total": 0.3, "prcc": 0.5}  # A wider interval is of little use for ranking.


class Sensitivities:
    def __init__(self, store: Store, design: SampledDesign, subject: Subject, risk: float = RISK) -> None:
        self.design, self.subject, self.shape = design, subject, tuple(map(len, subject.dims))
        self.indices = {index: _estimate(design, response, risk) for index, response in responses(store, subject)}

    @property
    def is_empty(self) -> bool:
        return not any(found.values for found in self.indices.values())

    def arrays(self) -> dict[str, np.ndarray]:
        """Return each statistic and its bounds, shaped like the subject and then by parameter. Gaps are NaN."""
        arrays, blank = dict[str, np.ndarray](), np.full((3, len(self.design.names)), np.nan)
        for statistic in self.design.statistics:
            values = np.array([found.values.get(statistic, blank) for found in self.indices.values()])
            arrays |= {statistic + end: values[:, row].reshape(*self.shape, -1) for row, end in enumerate(SUFFIXES)}
        return arrays

    def doubts(self) -> Iterator[tuple[str, str]]:
        """Yield each kind of doubt as the place where it first arises and its text."""
        kinds: dict[str, list[tuple[tuple[int, ...], str]]] = {}
        is_empty = self.is_empty
        for index, found in self.indices.items():
            # An array is often constant somewhere, as at time 0, and its NaN there misleads nobody.
            is_told = found.lacking and (found.lacking != CONSTANT or is_empty)
            lack = {found.lacking: f"there are no indices, since {found.lacking}"} if is_told else {}
            for kind, text in (lack | found.doubts).items():
                kinds.setdefault(kind, []).append((index, text))
        for (index, text), *others in kinds.values():
            yield self.subject.describe(index) + f" (and {len(others):,} more like it)" * bool(others), text


def warning_texts(estimates: Sequence[Sensitivities]) -> list[str]:
    """Word the doubts. One that several results share is given once."""
    places: dict[str, list[str]] = {}
    for one in estimates:
        for place, text in one.doubts():
            places.setdefault(text, []).append(place)
    return [f"for {short_list(names)}, {text}." for text, names in places.items()]


def short_list(items: Sequence[str], joint: str = "and", most: int = 8) -> str:
    items = items if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1:,} others"]
    return listed(items, joint)


def _estimate(design: SampledDesign, response: Response, risk: float) -> Indices:
    found = (sobol_indices if design.is_saltelli else rank_correlations)(design, response, risk)
    if found.samples < design.fewest:
        found.lacking = f"they need at least {design.fewest} {design.unit}s with results"
    if gaps := _gaps(design, response, found.samples):
        found.doubts = {"gaps": gaps} | found.doubts
    if not found.values:
        return found
    if design.is_paired and design.runs == 1:
        cause = "all points share one stream of random numbers"
        found.doubts["paired"] = f"{cause}, so the indices hold for that stream alone. Raise runs.count"
    if not design.is_saltelli and len(design.axis) < 0.9 * design.count:
        share = f"{len(design.axis):,} of the {design.count:,} sampled points"
        found.doubts["repeats"] = f"only {share} differ, and each of those counts once"
    _, lower, upper = found.values[statistic := design.statistics[-1]]
    overlaps = ((lower < upper[:, None]) & (upper > lower[:, None])).sum(axis=1) > 1  # Each overlaps itself.
    if (widest := np.max(upper - lower, where=overlaps, initial=0)) > WIDEST[statistic]:
        cause = f"intervals as wide as {widest:.2f} overlap"
        counts = "points.count and runs.count" if found.noise > 0 else "points.count"
        found.doubts["wide"] = f"{cause}, so the parameters cannot be ranked with confidence. Raise {counts}"
    return found


def _gaps(design: SampledDesign, response: Response, samples: int) -> str:
    """Describe the runs without a value, and whether they lie in one part of the ranges."""
    planned = design.runs if response.per_run else 1
    absent = planned - response.runs
    failed, pending = int(response.failed.sum()), int(response.pending.sum())
    blank = int(np.maximum(absent - response.failed - response.pending, 0).sum())
    infinite = int(((response.runs > 0) & ~np.isfinite(response.mean)).sum()) if design.is_saltelli else 0
    causes = {
        f"{counted(failed, 'run')} failed": failed,
        f"{counted(pending, 'run')} {'was' if pending == 1 else 'were'} not made": pending,
        f"{counted(blank, 'run')} gave no value": blank,
        f"{counted(infinite, 'point')} gave an infinite value": infinite,
    }
    if not any(causes.values()):
        return ""
    text = short_list([cause for cause, number in causes.items() if number])
    if samples < (whole := design.count if design.is_saltelli else len(design.axis)):
        text += f", which leaves {samples:,} of {counted(whole, design.unit)}"
    lost = np.where(np.isinf(response.mean) & design.is_saltelli, 1, absent / planned)
    if ends := _ends_with_gaps(design, lost):
        harm = "the indices are biased and do not describe the whole ranges"
        return f"{text}. The gaps lie mostly at {short_list(ends)}, so {harm}. Narrow the ranges, or fill the gaps"
    return f"{text}. If the gaps depend on the parameters or on the result, the indices are biased"


def _ends_with_gaps(design: SampledDesign, lost: np.ndarray) -> list[str]:
    points = design.independent
    ranks, lost = design.ranks[:, points], lost[points] - lost[points].mean()
    with np.errstate(all="ignore"):
        scores = ranks @ lost / (ranks.std(axis=1) * np.linalg.norm(lost))  # By chance, these are standard normal.
    return [
        f"{'some' if is_choice else 'high' if score > 0 else 'low'} values of {printable(name)}"
        for name, is_choice, score in zip(design.names, design.are_choices, scores, strict=True)
        if 3.5 < abs(score) < np.inf
    ]
