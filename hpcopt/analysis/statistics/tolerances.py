"""Whether the tolerance of a hit suits the size of the costs. Its default is a plain number, and knows no units."""

import math

import numpy as np

from hpcopt.analysis.access import blocks
from hpcopt.analysis.findings import Finding, warning
from hpcopt.analysis.statistics.success import Success
from hpcopt.store import Store
from hpcopt.store.study import SEARCHES

_LOOSE, _TIGHT = 0.02, 1e-10  # shares of the costs' spread, and of their size


def tolerance_warnings(store: Store, success: Success) -> list[Finding]:
    """Warn of a tolerance that does not suit. The user's own is doubted only if anything at all would be a hit."""
    return [warning(text)] if (text := _doubt(store, success)) else []


def _doubt(store: Store, success: Success) -> str:
    if "cost" not in store.variables or np.isnan(success.reference).all():
        return ""
    tolerance, groups = success.tolerance, success.groups
    if store.study.declares(SEARCHES) and (name := store.study.own_name("random_cost")) in store.variables:
        spread, whose = groups.highest(store.read(name)) - success.reference, "a candidate picked at random"
        is_loose = tolerance > spread * (_LOOSE if success.is_default else 1)
    elif not store.study.declares(SEARCHES) and success.is_default:
        highest = np.concatenate([np.fmax.reduce(block.read("cost"), axis=1) for block in blocks(store)])
        spread, whose = groups.highest(highest) - success.reference, "the worst run"
        is_loose = tolerance > spread
    else:
        return ""
    if (is_loose := is_loose & (spread > 0)).any():
        least, where = float(spread[is_loose].min()), " for some problem parameters" if not is_loose.all() else ""
        how = (
            "exceeds the whole spread of the costs" if tolerance > least else "is large beside the spread of the costs"
        )
        return (
            f"the tolerance, {tolerance:g}, {how}{where}: {whose} is only {least:.2g} above the reference. "
            f"So a hit means little. Set one that suits them, such as [success] tolerance = {_round(1e-4 * least)}"
        )
    size = float(np.nanmax(np.abs(success.reference)))
    if success.is_default and tolerance < _TIGHT * size:
        return (
            f"the tolerance, {tolerance:g}, is close to rounding error in costs of {size:.2g}, so good runs "
            f"may count as misses. Set one that suits them, such as [success] tolerance = {_round(1e-6 * size)}"
        )
    return ""


def _round(value: float) -> str:
    return f"{10.0 ** math.floor(math.log10(value)):g}"
