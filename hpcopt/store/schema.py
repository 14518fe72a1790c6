"""The variables and dimensions of some results, and the rules for merging results of different shapes.

A dimension without labels is padded with NaN to the longest. One with labels is aligned by them. Schemas merge to the
same outcome in any order, so a store does not depend on the order in which its runs finished.

A variable of texts holds codes, which are places in the sorted list of its texts. If some runs give numbers under its
name, those keep the name and the texts become NAME.text.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from hpcopt.errors import InputError
from hpcopt.store.ranking import standing
from hpcopt.store.records import Batch, Labelled
from hpcopt.store.slabs import padded

MOST_LABELS = 100_000  # Runs that differ in their labels may have so many between them, along one dimension.
MOST_TEXTS = 1000  # One variable may hold so many different texts.
_BESIDE_NUMBERS = ".text"


class Variable(NamedTuple):
    per_run: bool  # If so, there is a row for each cell, and otherwise for each point.
    dims: tuple[str, ...]  # The variable's own dimensions follow those of the grid.


@dataclass
class Schema:
    variables: dict[str, Variable] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    labels: dict[str, list[Any]] = field(default_factory=dict)
    blank: set[str] = field(default_factory=set)  # These variables are only NaN or empty so far, and so fit any shape.
    texts: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, batch: Batch) -> Self:
        schema = cls(labels=dict(batch.labels), texts=dict(batch.texts))
        for per_run, values in ((True, batch.values), (False, batch.best)):
            for name, (dims, data) in values.items():
                schema.variables[name] = Variable(per_run, dims)
                for dim, size in zip(dims, data.shape[1:], strict=True):
                    schema.sizes[dim] = max(size, schema.sizes.get(dim, 0))
                if not data.size or (not dims and np.isnan(data[0]) and np.isnan(data).all()):
                    schema.blank.add(name)
        return schema

    @classmethod
    def from_json(cls, contents: dict[str, Any]) -> Self:
        variables = {name: Variable(per_run, tuple(dims)) for name, (per_run, dims) in contents["variables"].items()}
        labels, texts = dict(contents.get("labels", {})), dict(contents.get("texts", {}))
        return cls(variables, dict(contents["sizes"]), labels, set(contents.get("blank", ())), texts)

    def as_json(self) -> dict[str, Any]:
        known = {"variables": self.variables, "sizes": self.sizes, "labels": self.labels, "blank": sorted(self.blank)}
        return known | ({"texts": dict(sorted(self.texts.items()))} if self.texts else {})

    def row_shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.variables[name].dims)

    def update(self, other: "Schema") -> None:
        """Make room for `other`. Raises InputError if its results cannot be laid beside these."""
        if self.texts or other.texts:
            other = replace(other, variables=dict(other.variables), texts=dict(other.texts))
            self._move_texts_aside(other)
            other._move_texts_aside(self)
            for name, texts in other.texts.items():
                self.texts[name] = _merged_texts(name, self.texts.get(name, []), texts)
        for dim, size in other.sizes.items():
            if dim in self.labels or dim in other.labels:
                self.labels[dim] = _merged_labels(dim, *(side._labels_of(dim) for side in (self, other)))
                size = len(self.labels[dim])
            self.sizes[dim] = max(size, self.sizes.get(dim, 0))
        for name, variable in other.variables.items():
            if name not in self.variables or (name in self.blank and name not in other.blank):
                self.variables[name] = variable
                (self.blank.add if name in other.blank else self.blank.discard)(name)
            elif name in self.blank:
                self.variables[name] = max(self.variables[name], variable, key=lambda one: (len(one.dims), one.dims))
            elif name not in other.blank and variable != self.variables[name]:
                self.variables[name] = variable._replace(dims=self._merged_dims(name, variable.dims))
        for name in self.variables.keys() & self.sizes.keys():
            raise InputError(f"{name!r} names both a result and a dimension of a result. Rename one of them")

    def refuse_name_clashes(self, axes: tuple[str, ...]) -> None:
        for name in (self.variables.keys() | self.sizes.keys()) & set(axes):
            raise InputError(f"{name!r} names both an axis and a result or its dimension. Give the axis another name")

    def name_in(self, source: "Schema", name: str) -> str | None:
        """Return the name that `source` has for a variable, or None. This schema must have made room for `source`."""
        if name in self.texts and (plain := name.removesuffix(_BESIDE_NUMBERS)) in source.texts.keys() - self.texts:
            return plain
        return name if name in source.variables and (name in self.texts or name not in source.texts) else None

    def conform(self, name: str, rows: np.ndarray, source: "Schema") -> np.ndarray:
        """Convert rows from the layout of `source` to that of this schema."""
        if (theirs := self.name_in(source, name)) is None or theirs in source.blank:
            return np.full((len(rows), *self.row_shape(name)), np.nan)
        if name in self.texts:
            codes = {text: code for code, text in enumerate(self.texts[name])}
            return looked_up(rows, np.array([*(codes[text] for text in source.texts[theirs]), np.nan]))
        dims, given = self.variables[name].dims, source.variables[name].dims
        if len(given) == len(dims) and given != dims:
            rows = rows.transpose(0, *(1 + given.index(dim) for dim in dims))
        for axis, dim in enumerate(dims, 1):
            if dim in source.labels and source.labels[dim] != self.labels[dim]:
                places = {label: place for place, label in enumerate(self.labels[dim])}
                aligned = np.full((*rows.shape[:axis], len(places), *rows.shape[axis + 1 :]), np.nan)
                targets = [places[label] for label in source.labels[dim]]
                np.moveaxis(aligned, axis, 0)[targets] = np.moveaxis(rows, axis, 0)
                rows = aligned
        return padded(rows, self.row_shape(name))

    def _has_numbers(self, name: str) -> bool:
        return name in self.variables and name not in self.blank and name not in self.texts

    def _move_texts_aside(self, other: "Schema") -> None:
        for name in [name for name in self.texts if other._has_numbers(name)]:
            if (aside := name + _BESIDE_NUMBERS) in self.variables or other._has_numbers(aside):
                raise InputError(f"runs give both numbers and texts as {name!r}, and {aside!r} is taken. Rename one")
            self.variables[aside], self.texts[aside] = self.variables.pop(name), self.texts.pop(name)

    def _labels_of(self, dim: str) -> list[Any]:
        if dim not in self.labels and self.sizes.get(dim):
            raise InputError(f"some results have labels along {dim!r} and others have none, so they cannot be aligned")
        return self.labels.get(dim, [])

    def _merged_dims(self, name: str, dims: tuple[str, ...]) -> tuple[str, ...]:
        short, long = sorted((self.variables[name].dims, dims), key=len)
        if set(short) == set(long):
            return tuple(sorted(long))
        if long[: len(short)] == short and not any(dim in self.labels for dim in long[len(short) :]):
            return long
        raise InputError(
            f"some runs give {name!r} over ({', '.join(short)}) and others over ({', '.join(long)}), so they cannot "
            "be aligned. Return the same dimensions from every run"
        )


def looked_up(codes: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the table's entry for each code, and its last entry for NaN."""
    return np.asarray(table[np.nan_to_num(codes, nan=-1).astype(np.int64)])


def _merged_texts(name: str, first: list[str], second: list[str]) -> list[str]:
    if len(union := {*first, *second}) > MOST_TEXTS:
        raise InputError(
            f"the runs give over {MOST_TEXTS:,} different texts as {name!r}, such as {min(union)!r} and "
            f"{max(union)!r}. A text is for one of a few outcomes: return numbers as numbers, and leave out messages"
        )
    return sorted(union)


def _merged_labels(dim: str, first: list[Any], second: list[Any]) -> list[Any]:
    """Merge two lists of labels. They keep their order if they are equal, and are sorted otherwise."""
    if not first or not second:
        return first or second
    if len({(isinstance(labels[0], str), isinstance(labels[0], bool)) for labels in (first, second)}) > 1:
        raise InputError(f"the labels along {dim!r} are of different kinds, such as {first[0]!r} and {second[0]!r}")
    if first == second:
        return first
    if len(union := {*first, *second}) > MOST_LABELS:
        raise InputError(
            f"the runs differ in their labels along {dim!r}, and have over {MOST_LABELS:,} between them. Put the "
            "results on common labels, or return the labels and the values as two plain arrays"
        )
    return sorted(union)


def join(batches: list[Batch], count: int) -> Batch:
    """Join batches into one, for a study with `count` runs for each point."""
    if len(batches) == 1:
        return batches[0]
    schemas, whole = list(map(Schema.of, batches)), Schema()
    for schema in schemas:
        whole.update(schema)
    failures = [failure for batch in batches for failure in batch.failures]
    joined = Batch(failures=failures, labels=whole.labels, texts=whole.texts)
    joined.cells = np.concatenate([batch.cells for batch in batches])
    joined.best_cells = np.concatenate([batch.best_cells for batch in batches])
    for name, (per_run, dims) in whole.variables.items():
        parts = []
        for batch, schema in zip(batches, schemas, strict=True):
            cells, arrays = (batch.cells, batch.values) if per_run else (batch.best_cells, batch.best)
            theirs = whole.name_in(schema, name)
            parts.append(whole.conform(name, arrays[theirs].data if theirs in arrays else cells, schema))
        (joined.values if per_run else joined.best)[name] = Labelled(dims, np.concatenate(parts))
    if len(cells := joined.best_cells):
        order = np.lexsort((*standing(joined.best_of, cells)[::-1], cells // count))
        kept = order[np.unique(cells[order] // count, return_index=True)[1]]
        joined.best_cells = cells[kept]
        joined.best = {name: Labelled(dims, data[kept]) for name, (dims, data) in joined.best.items()}
    return joined
