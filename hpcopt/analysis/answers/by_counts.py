"""The answer from each setting's own hits, in statements that allow for having looked at every setting."""

import numpy as np

from hpcopt.analysis.answers.answer import NO_HIT, Answer, effort, name_of
from hpcopt.analysis.statistics import RISK, binomial
from hpcopt.analysis.statistics.standing import Standing
from hpcopt.analysis.wording import counted, percent, printable, setting


def by_counts(standing: Standing, group: int) -> Answer:
    lines, pick = _lines(standing, group), int(standing.cheapest[group])
    if pick < 0:
        return Answer(lines)
    hits, runs = standing.tally.hits[[pick]], standing.tally.runs[[pick]]
    upper = binomial.upper_bound(hits, runs, RISK / 2 / standing.looks / standing.groups.sizes[group])
    advising = 2 if standing.groups.sizes[group] > 1 else 0
    return Answer(lines, pick, hits[0] / runs[0], standing.at_least[pick], upper[0], advising)


def _lines(standing: Standing, group: int) -> list[str]:
    groups, best, cheapest = standing.groups, int(standing.best[group]), int(standing.cheapest[group])
    level, size = f"reliably above {100 * standing.level:g} %", int(groups.sizes[group])
    if size == 1:
        return [f"{_record(standing, best)}.", f"The hit rate is {'' if cheapest >= 0 else 'not '}{level}."]
    members = groups.members(group)
    if not standing.tally.hits[best]:
        return [NO_HIT]
    if cheapest >= 0:
        rank = "surest" if np.isnan(standing.tally.evaluations[cheapest]) else "cheapest"
        among = int(standing.reliable[members].sum())
        which = f"the {rank} of {among:,} settings" if among > 1 else "the only setting"
        lines = [f"Use {name_of(groups, cheapest)}: {which} whose hit rate is {level}."]
        lines.append(f"There, {_record(standing, cheapest)}.")
    else:
        lines = [f"No setting's hit rate is {level}{standing.too_few_runs(size)}."]
    if best != cheapest:
        lines.append(f"Best seen: {name_of(groups, best)}, where {_record(standing, best)}.")
    return [*lines, _region(standing, members[standing.contender[members]], size)]


def _record(standing: Standing, at: int) -> str:
    runs, _, hits, evaluations = (column[at] for column in standing.tally)
    bound = f"at least {percent(standing.at_least[at], down=True)}"
    return f"{hits:,} of {counted(runs, 'run')} hit ({percent(hits / runs)}; {bound}){effort(evaluations)}"


def _region(standing: Standing, contenders: np.ndarray, size: int) -> str:
    if len(contenders) == 1:
        return "Every other setting with runs is reliably worse than the best."
    if len(contenders) == size:
        return "No setting can be told apart from the best."
    study, spans, free = standing.instances.settings, [], standing.groups.split(int(contenders[0]))[1]
    for axis, indices in zip(study.axes, study.indices(contenders), strict=True):
        for name, column in zip(axis.names, axis.columns, strict=True):
            if name in free and len(axis) > 1:
                values = np.unique(np.asarray(column)[np.unique(indices)])
                spans.append(f"{printable(name)} {_span(values, axis.unnumbered.get(name))}")
    return f"{len(contenders):,} of {size:,} settings cannot be told apart from the best; they have {', '.join(spans)}."


def _span(values: np.ndarray, default: object) -> str:
    """Describe the sorted values. NaN, which comes last, stands for the `default`."""
    if values.dtype.kind == "f" and np.isnan(values[-1]):
        return f"{_span(values[:-1], default)} or " * (len(values) > 1) + setting(default)
    if values.dtype.kind in "iuf" and len(values) > 1:
        return f"from {setting(values[0])} to {setting(values[-1])}"
    return " or ".join(map(setting, values[:6])) + (" or others" if len(values) > 6 else "")
