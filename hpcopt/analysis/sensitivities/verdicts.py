"""Which parameters matter, in words."""

import itertools
import math
from dataclasses import replace

import numpy as np

from hpcopt.analysis.findings import Line, warning
from hpcopt.analysis.sensitivities.design import SampledDesign, sampled_axis
from hpcopt.analysis.sensitivities.estimation import Sensitivities, short_list, warning_texts
from hpcopt.analysis.sensitivities.responses import CONSTANT, Indices
from hpcopt.analysis.sensitivities.sobol import NEGLIGIBLE
from hpcopt.analysis.sensitivities.subjects import Subject, headline_subjects, numeric_results
from hpcopt.analysis.wording import printable
from hpcopt.errors import InputError
from hpcopt.store import Store

MOST_LINES = 6
MOST_POINTS = 2_000_000  # This limits all the lines together, since every job waits for its summary.
MOST_SCANNED = 50_000_000  # A summary does not look for peaks in an array of more numbers than this.
_OF_VARIANCE = "the share of the variance that each has a part in (total Sobol index, with its 95 % interval)"
_OF_CORRELATION = "partial rank correlation (from -1 to 1, with its 95 % interval)"


def summary_lines(store: Store) -> list[Line]:
    try:
        return _lines(store, SampledDesign(store.study), headline_subjects(store))
    except InputError as error:
        return [warning(f"{error}.")]


def _lines(store: Store, design: SampledDesign, subjects: list[Subject]) -> list[Line]:
    if not design.is_saltelli and len(design.axis) < design.fewest:
        return []
    subjects = [subject for subject in subjects if _is_quick(store, subject)]
    if not subjects:
        hint = "To see which parameters matter along an array, use `hpcopt plot` or hpcopt.analysis.sensitivity."
        return [hint] if design.is_saltelli and numeric_results(store) else []
    room = min(MOST_LINES, max(1, MOST_POINTS // len(design.axis)))
    each = max(1, room // len(subjects))
    estimates = [Sensitivities(store, design, _first(subject, each)) for subject in subjects[:room]]
    lines = [
        f"  {one.subject.describe(index)}: {_verdict(design, found)}"
        for one in estimates
        for index, found in one.indices.items()
        if found.values or found.lacking == CONSTANT
    ]
    if others := sum(math.prod(map(len, one.dims)) for one in subjects) - sum(len(one.indices) for one in estimates):
        lines.append(f"  `hpcopt export --per parameter` gives these and {others:,} more.")
    doubts = [warning(text) for text in warning_texts(estimates) if CONSTANT not in text]
    heading = f"Which parameters matter, by {_OF_VARIANCE if design.is_saltelli else _OF_CORRELATION}:"
    return [*[heading] * bool(lines), *lines, *doubts]


def _is_quick(store: Store, subject: Subject) -> bool:
    numbers = len(sampled_axis(store.study)) * store.study.count * math.prod(store.row_shape(subject.variable))
    return not subject.reductions or numbers <= MOST_SCANNED


def _first(subject: Subject, most: int) -> Subject:
    """Narrow a subject to its first positions, at most `most` of them."""
    dims = []
    for dim in reversed(subject.dims):
        dims.append(dim.take(np.arange(min(len(dim), most))))
        most //= len(dims[-1])
    return replace(subject, dims=dims[::-1])


def _verdict(design: SampledDesign, found: Indices) -> str:
    if not found.values:
        return f"{found.lacking}."
    names = np.array([printable(name, 60) for name in design.names])
    sentences = _of_variance(names, found) if design.is_saltelli else _of_correlation(names, found)
    return sentences[0] + "." + "".join(f" {text[0].upper()}{text[1:]}." for text in sentences[1:])


def _of_variance(names: np.ndarray, found: Indices) -> list[str]:
    first, (total, lower, upper) = found.values["first"], found.values["total"]
    is_slight = upper < 2 * NEGLIGIBLE
    surely = lower - 1.5 * found.inflation  # The inflation is a rough figure, so it gets a margin.
    matters = ~is_slight & (np.maximum(first[1], surely) > NEGLIGIBLE)
    order = [at for at in np.argsort(-total, kind="stable") if matters[at]]
    shown = [_with_interval(names[at], found.values["total"][:, at]) for at in order]
    tied = [at for pair in itertools.pairwise(order[:3]) if lower[pair[0]] < upper[pair[1]] for at in pair]
    if len(order) > 1 and order[0] not in tied:
        sentences = [f"it depends most on {shown[0]}, then on {short_list(shown[1:])}"]
    else:
        sentences = [f"it depends on {short_list(shown)}" if order else "no parameter is shown to matter"]
    if tied:
        sentences.append(f"the order of {short_list(list(dict.fromkeys(names[tied])))} is not certain")
    if slight := names[is_slight].tolist():
        sentences.append(f"it hardly depends on {short_list(slight, 'or')} (under {2 * NEGLIGIBLE:g})")
    if (is_open := ~is_slight & ~matters).any():
        sentences.append(f"it is not clear whether it depends on {short_list(names[is_open].tolist(), 'or')}")
    if (is_joint := matters & (surely > 2 * first[2])).any():
        sentences.append(f"the effect of {short_list(names[is_joint].tolist())} is mostly through interaction")
    if found.noise >= NEGLIGIBLE:
        share = f"{100 * found.noise:.0f} % of one run's variance"
        sentences.append(f"this is of the mean, without the noise, which is {share}")
    return sentences


def _of_correlation(names: np.ndarray, found: Indices) -> list[str]:
    values = found.values["prcc"]
    order, trends = np.argsort(-np.abs(values[0]), kind="stable"), []
    for verb, is_so in (("rises", values[1] > 0), ("falls", values[2] < 0)):
        if shown := [_with_interval(names[at], values[:, at]) for at in order if is_so[at]]:
            trends.append(f"{verb} with {short_list(shown)}")
    sentences = [f"it {', and '.join(trends)}"] if trends else []
    if (is_flat := (values[1] <= 0) & (values[2] >= 0)).any():
        sentences.append(f"it shows no steady trend with {short_list(names[is_flat].tolist(), 'or')}")
    return sentences


def _with_interval(name: str, values: np.ndarray) -> str:
    estimate, lower, upper = (f"{value:z.{2 if values[2] - values[1] > 0.02 else 3}f}" for value in values)
    return f"{name} ({estimate}, from {lower} to {upper})"
