"""Each setting as a row of numbers, whose distances say how alike two settings are."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcopt.store import Axis, Study

MOST_COORDINATES, MOST_CATEGORIES, MOST_SETTINGS = 10, 200, 100_000
_MOST_ROWS_AS_CATEGORIES = 50


class Embedding(NamedTuple):
    """Settings as rows of numbers. A numeric parameter takes one column, and a category one for each of its values."""

    rows: np.ndarray
    owners: np.ndarray  # This is the number of each column's coordinate.
    steps: np.ndarray  # This is the distance between each column's neighbouring numbers, or 0 for a category.
    names: list[str]  # Each coordinate has a name.

    def take(self, settings: np.ndarray) -> "Embedding":
        """Keep some settings, and drop the coordinates that are the same for all of them."""
        rows = self.rows[settings]
        varies = np.ptp(rows, axis=0) > 0
        kept, owners = np.unique(self.owners[varies], return_inverse=True)
        return Embedding(rows[:, varies], owners, self.steps[varies], [self.names[at] for at in kept])


def obstacle(study: Study, settings: np.ndarray) -> str:
    """Say why no surface can be laid over these settings, or return ""."""
    if study.is_paired:
        return "its runs are paired, so neighbours share their luck"
    if study.points > MOST_SETTINGS:
        return f"it has {study.points:,} settings, and the limit is {MOST_SETTINGS:,}"
    coordinates = list(_coordinates(study))
    if (categories := sum(len(set(_categories(values)) - {None}) for *_, values in coordinates)) > MOST_CATEGORIES:
        return f"its categories have {categories:,} values in all, and the limit is {MOST_CATEGORIES}"
    if not (count := len(embed(study).take(settings).names)):
        return "it has only one setting"
    return f"it varies {count} parameters, and the limit is {MOST_COORDINATES}" * (count > MOST_COORDINATES)


def embed(study: Study) -> Embedding:
    indices = study.indices(np.arange(study.points))
    columns, owners, names = [np.empty((study.points, 0))], list[int](), list[str]()
    steps = list[float]()
    for position, name, values in _coordinates(study):
        embedded, own_steps = _embedded(values)
        columns.append(embedded[indices[position]])
        steps += own_steps
        owners += [len(names)] * columns[-1].shape[1]
        names.append(name)
    return Embedding(np.hstack(columns), np.array(owners, np.int64), np.array(steps), names)


def _coordinates(study: Study) -> Iterator[tuple[int, str, list[Any]]]:
    """Yield each coordinate as the position of its axis, its name, and its values along that axis."""
    for position, axis in enumerate(study.axes):
        if _is_one_category(axis):
            yield position, axis.name, [str(row) for row in range(len(axis))]
        else:
            for name, values in zip(axis.names, axis.parameters.values(), strict=True):
                yield position, name, values


def _is_one_category(axis: Axis) -> bool:
    """Whether an axis is one category: it has labels, or too few rows to tell its parameters' effects apart."""
    is_wide = len(axis.names) > 3 and len(axis) <= min(_MOST_ROWS_AS_CATEGORIES, 5 * len(axis.names))
    return is_wide or (axis.is_plain and bool(axis.labelled))


def _categories(values: list[Any]) -> list[str | None]:
    """Return each value as a text, or None for a number."""
    return [None if type(value) in (int, float) else json.dumps(value, sort_keys=True) for value in values]


def _embedded(values: list[Any]) -> tuple[np.ndarray, list[float]]:
    """Embed numbers by rank from 0 to 1, so that a spacing which the user chose, such as a log scale, is even.

    Any two categories are 1 apart. A column may have both kinds, as where "auto" stands among numbers.
    """
    categories = _categories(values)
    columns = [
        np.array([one == category for one in categories]) / np.sqrt(2)
        for category in dict.fromkeys(categories)
        if category is not None
    ]
    steps = [0.0] * len(columns)
    if (is_number := np.array([one is None for one in categories])).any():
        ranks = np.unique([value for value, one in zip(values, is_number, strict=True) if one], return_inverse=True)[1]
        columns.append(np.full(len(values), 0.5))
        columns[-1][is_number] = ranks / max(1, ranks.max())
        steps.append(1 / max(1, ranks.max()))
    return np.column_stack(columns), steps


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = (first * first).sum(axis=1)[:, None] + (second * second).sum(axis=1) - 2 * first @ second.T
    return np.asarray(np.maximum(squares, 0, out=squares))
