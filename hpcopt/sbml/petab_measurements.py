"""The measurements of a PEtab problem as observed columns, and its observables as outputs of the model.

Rows share a column if they have the same observable and conditions, and the same formulas for its value and its noise.
"""

import functools
import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpcopt.errors import InputError
from hpcopt.sbml.formulas import OPERATIONS, TIME, Formula, parts_of, substituted
from hpcopt.sbml.network import SbmlNetwork
from hpcopt.sbml.petab_tables import parsed
from hpcopt.tables.files.grids import Row
from hpcopt.tables.observations import Observations
from hpcopt.tables.options import TableSource
from hpcopt.tables.table import Table

_MOST_CELLS = 50_000_000  # The table that is fitted has a cell for each measurement in each column.


def is_blank(cell: Any) -> bool:
    return bool(pd.isna(cell)) or str(cell).strip().lower() in ("", "nan")


def number_or_id(cell: Any) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return str(cell).strip()


class Measurements:
    def __init__(self, tables: Any, path: Path, network: SbmlNetwork) -> None:
        self._observables, self._network = tables.observable_df.to_dict("index"), network
        self._formulas = functools.cache(self._formulas_of)
        self._names = dict[Formula, str]()
        self.outputs, self.observe = dict[str, Formula](), dict[str, dict[str, Any]]()
        rows = tables.measurement_df.to_dict("records")
        if not rows:
            raise InputError(f"{path} has no measurements")
        roles = ("preequilibrationConditionId", "simulationConditionId")
        self.conditions = list(
            dict.fromkeys(row[role] for row in rows for role in roles if not is_blank(row.get(role)))
        )
        has_one_condition = len({row[roles[1]] for row in rows}) == 1
        headings, columns = dict[str, str](), dict[str, np.ndarray]()
        for number, row in enumerate(rows):
            entry, sd = self._entry(row)
            if (heading := headings.get(repr(entry))) is None:
                heading = entry["of"] + f" in {entry['condition']}" * (not has_one_condition)
                heading += " at steady state" * entry["steady"]
                heading += f" ({len(self.observe) + 1})" * (heading in self.observe)
                headings[repr(entry)], self.observe[heading] = heading, {"sd": f"sd of {heading}"} | entry
                if len(rows) * len(headings) > _MOST_CELLS:
                    raise InputError(f"{path} has too many rows and series; their product may be {_MOST_CELLS:,}")
            for name, value in (
                (heading, float(row["measurement"])),
                *[(f"sd of {heading}", sd)] * ("sd" not in entry),
            ):
                columns.setdefault(name, np.full(len(rows), np.nan))[number] = value
        times = np.nan_to_num([float(row["time"]) for row in rows], posinf=0)
        table, numbers = Table(TableSource(path), Row(1, list(columns)), []), np.arange(2, len(rows) + 2)
        for number in numbers[times < 0]:
            raise table.error(number, "the time is negative")
        self.data = Observations(table, numbers, times, False, [], columns, numbers < 0, 0.0, None, False, "time")
        self.digest = hashlib.sha256(repr(self.outputs).encode()).hexdigest()[:16]

    def _entry(self, row: dict[str, Any]) -> tuple[dict[str, Any], float]:
        """Return the row's entry of `fit.observe`, and its sd if that is a number and so stands in the table."""
        name, after = row["observableId"], row.get("preequilibrationConditionId")
        own, (value, noise) = self._observables[name], self._formulas(name)
        given = {
            f"{kind}Parameter{number}_{name}": number_or_id(part)
            for kind in ("observable", "noise")
            if not is_blank(cell := row.get(f"{kind}Parameters"))
            for number, part in enumerate(str(cell).split(";"), 1)
        }
        value = substituted(value, given)
        noise = substituted(noise, given | ({} if name in self._network.ids else {name: value}))
        scale, family = (own.get(key) for key in ("observableTransformation", "noiseDistribution"))
        scale, family = "lin" if is_blank(scale) else scale, "normal" if is_blank(family) else family
        noise = ("multiply", noise, math.log(10)) if scale == "log10" else noise
        entry: dict[str, Any] = {"of": self._output(name, value), "noise": "log" * (scale != "lin") + str(family)}
        entry |= {"condition": row["simulationConditionId"], "steady": float(row["time"]) == math.inf}
        entry |= {} if is_blank(after) else {"after": after}
        if any(isinstance(part, str) or part == TIME for part in parts_of(noise)):
            return entry | {"sd": self._output(f"noise of {name}", noise)}, math.nan
        return entry, _constant(noise)

    def _formulas_of(self, name: str) -> tuple[Formula, Formula]:
        return parsed(self._observables[name]["observableFormula"]), parsed(self._observables[name]["noiseFormula"])

    def _output(self, wanted: str, formula: Formula) -> str:
        """Return the name of an output. An observable has several if its rows give it different parameters."""
        if (name := self._names.get((wanted, formula))) is None:
            others = sum(key[0] == wanted for key in self._names if isinstance(key, tuple))
            name = f"{wanted} #{others + 1}" if others or wanted in self._network.ids else wanted
            self._names[wanted, formula], self.outputs[name] = name, formula
        return name


@np.errstate(all="ignore")
def _constant(formula: Formula) -> float:
    return float(OPERATIONS[formula[0]](*map(_constant, formula[1:])) if isinstance(formula, tuple) else formula)
