"""A fit's estimates as a PEtab parameter table."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.analysis.fits.fitted import Fitted, fits_of, require_fits
from hpcopt.analysis.outputs import as_text, replacing
from hpcopt.errors import InputError
from hpcopt.store import Store


def write_parameter_table(store: Store, target: Path) -> None:
    """The table of a PEtab problem keeps its rows and columns, with the estimates as its nominal values."""
    study = require_fits(store, "PEtab parameter table")
    if study.kept_points > 1:
        raise InputError(f"a PEtab parameter table holds one fit, and {store.path} has {study.kept_points:,}")
    if not (fit := next(fits_of(store))).is_concluded:
        raise InputError(f"{store.path} has no finished fit. Run its job again")
    estimates = dict(zip(fit.names[: fit.unknowns], fit["estimate"].tolist(), strict=False))
    rows: list[dict[str, Any]] = []
    if original := fit.about.get("petab"):
        (headings, *cells), values = original["parameters"], study.values(fit.point)
        for row in (dict(zip(headings, own, strict=True)) for own in cells):
            name = original["names"][row["parameterId"]]
            value = estimates[name] if name in estimates else values[f"problem.{name}"]
            rows.append(row | {"nominalValue": value, "estimate": int(name in estimates)})
    else:
        rows = [_own_row(fit, name, value) for name, value in estimates.items()]
    with replacing(target) as binary:
        file = io.StringIO()
        writer = csv.DictWriter(file, list(rows[0]), delimiter="\t", lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: _cell(key, cell) for key, cell in row.items()} for row in rows)
        binary.write(file.getvalue().encode())


def _cell(heading: str, cell: Any) -> Any:
    return as_text(cell) if heading in ("parameterId", "parameterName") else cell


def _own_row(fit: Fitted, name: str, value: float) -> dict[str, Any]:
    """An sd that has no bounds of its own gets wide ones, since PEtab needs some."""
    low, high, scale, _ = fit.about["bounds"].get(name, [*np.multiply(value, [1e-3, 1e3]).tolist(), "log", False])
    bounds = {"parameterScale": "log10" if scale == "log" else "lin", "lowerBound": low, "upperBound": high}
    return {"parameterId": name, **bounds, "nominalValue": value, "estimate": 1}
