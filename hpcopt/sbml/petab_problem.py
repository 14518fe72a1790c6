"""A PEtab problem as a model with a [fit] section. Each table becomes keys that any job could have."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpcopt.errors import InputError
from hpcopt.problems.base import Facts
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.fit.specification import check_open_keys
from hpcopt.problems.interfaces import FitContext, PosedFit
from hpcopt.problems.uncontrolled import Uncontrolled
from hpcopt.problems.variables import Range
from hpcopt.sbml.models import SbmlModel
from hpcopt.sbml.petab_measurements import Measurements, is_blank, number_or_id
from hpcopt.sbml.petab_tables import read_problem
from hpcopt.sbml.reader import network_of

_STARTS = 256  # These problems have wide bounds and many local optima.


class PetabProblem(Uncontrolled):
    """By itself it is the model at the nominal values, with the observables as outputs."""

    def __init__(self, path: Path) -> None:
        tables = read_problem(path)
        self._network = network = network_of(
            tables.sbml_document, Path(path.parent, tables.config.problems[0].sbml_files[0])
        )
        self._path = path
        self.names, self.free, self.priors = dict[str, str](), dict[str, Range](), dict[str, Any]()
        self.parameter_table = tables.parameter_df.reset_index()
        for row in self.parameter_table.to_dict("records"):
            try:
                self._read_parameter(row)
            except InputError as error:
                raise InputError(f"{path}: the parameter {row['parameterId']}: {error}") from None
        if any(not is_blank(one) for one in self.parameter_table.get("initializationPriorType", ())):
            network.notes.append(
                f"{path.name}: starts are drawn from the whole of the bounds, not from the initialization priors"
            )
        self.measurements = found = Measurements(
            tables, Path(path.parent, tables.config.problems[0].measurement_files[0]), network
        )
        self.conditions, setters = self._conditions(tables.condition_df.loc[found.conditions])
        super().__init__(SbmlModel(network, found.outputs, setters))

    def _parameter(self, name: str) -> str | None:
        """Return the parameter that an id stands for, which is added if the model has no such id."""
        network = self._network
        if name not in network.ids:
            network.initial[name] = network.new_parameter(name, None, is_own=True)
            network.ids.add(name)
        return network.parameter_of(name)

    def _read_parameter(self, row: Mapping[str, Any]) -> None:
        if (name := self._parameter(row["parameterId"])) is None:
            raise InputError("the model computes its value, so the table cannot give one")
        self.names[row["parameterId"]], nominal = name, float(row.get("nominalValue", math.nan))
        self._network.parameters[name] = None if math.isnan(nominal) else nominal
        if not int(row["estimate"]):
            return
        scale, kind = row["parameterScale"], str(row.get("objectivePriorType", ""))
        low, high = float(row["lowerBound"]), float(row["upperBound"])
        if not is_blank(kind) and not is_blank(numbers := row.get("objectivePriorParameters")):
            first, second = map(float, str(numbers).split(";"))
            family = kind.removeprefix("parameterScale").lower()
            if kind.startswith("parameterScale") and scale != "lin":
                unit = math.log(10) if scale == "log10" else 1.0
                first, second, family = first * unit, second * unit, f"{family}_of_log"
            if family == "uniform_of_log":  # That is what a parameter without a prior has.
                low, high = max(low, math.exp(first)), min(high, math.exp(second))
            else:
                self.priors[name] = {family: [math.exp(first) if family.startswith("log") else first, second]}
        if low == high:
            self._network.parameters[name] = low
            self.priors.pop(name, None)
        else:
            self.free[name] = Range(low, high, scale="linear" if scale == "lin" else "log")

    def _conditions(self, table: pd.DataFrame) -> tuple[dict[str, dict[str, Any]], dict[str, str]]:
        """Return the conditions, and the parameter that shows whether one of them sets an id that has a formula."""
        network, setters = self._network, dict[str, str]()
        conditions: dict[str, dict[str, Any]] = {str(name): {} for name in table.index}
        for target in table.columns.drop("conditionName", errors="ignore"):
            if target in network.assigned:
                raise InputError(f"{self._path}: a condition sets {target}, which has an assignment rule")
            if (name := self._parameter(target)) is None:
                value = network.new_parameter(f"{target}_given", 0.0)
                flag = network.new_parameter(f"{target}_is_given", 0.0)
                network.initial[target] = "piecewise", value, flag, network.initial[target]
                name, setters[target] = value[1], flag[1]
            cells = {str(key): number_or_id(cell) for key, cell in table[target].items() if not is_blank(cell)}
            for key, cell in cells.items():
                if isinstance(cell, str) and not (cell := network.parameter_of(cell) or ""):
                    raise InputError(f"{self._path}: {key} sets {target} to {cells[key]}, which is no plain parameter")
                conditions[key] |= {name: cell} | ({setters[target]: 1} if target in setters else {})
            if network.parameters[name] is None and len(cells) == len(table):
                network.parameters[name] = 1.0  # No solve of the fit has this value.
        return conditions, setters

    def with_own_data(self, keys: dict[str, Any]) -> dict[str, Any]:
        check_open_keys(keys, "a PEtab problem has its data and free parameters in its own tables")
        found = self.measurements
        return keys | {"data": found.data, "time": "time", "observe": found.observe, "conditions": self.conditions}

    def as_fit(self, job: FitContext) -> PosedFit | None:
        """A parameter that the job sets or sweeps is not estimated."""
        if job.fit_table is None:
            return None
        own = self.with_own_data({key: value for key, value in job.fit_table.items() if key != "petab"})
        if not (free := {name: one for name, one in self.free.items() if name not in (*job.problem_table, *job.swept)}):
            raise InputError(f"{self._path} leaves no parameter to estimate")
        priors = {name: one for name, one in self.priors.items() if name in free} | own.get("priors", {})
        return PetabFit(self, own | {"free": free, "priors": priors}), job.problem_table


class PetabFit(FitProblem):
    may_lack_data = True

    def __init__(self, source: PetabProblem, table: Mapping[str, Any]) -> None:
        super().__init__(source.model, table, Path())
        self._source = source

    def facts(self) -> Facts:
        facts, source = super().facts(), self._source
        cells = source.parameter_table.astype(object).replace({np.nan: ""})
        rows = [list(cells.columns), *([str(cell) for cell in row] for row in cells.itertuples(index=False))]
        facts.details["fit"]["petab"] = {"parameters": rows, "names": source.names}
        facts.identity["the observables"] = source.measurements.digest
        return replace(facts, usual_count=_STARTS)
