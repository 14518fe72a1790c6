"""Between the coordinates that solvers search in, and the values that a problem's function sees.

A table has a row of COLUMNS numbers for each variable. Log-scaled variables are searched by their natural logarithm.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.maths import exp, log
from hpcopt.kernels.memory import offset, raw

# LOW and HIGH are natural, and the others in search coordinates. A SPACING of 0 means no lattice.
IS_LOG, IS_INTEGER, LOW, HIGH, LOWER, UPPER, SPACING, TOP = range(COLUMNS := 8)


def natural(table: Any, entry: int, x: float) -> float:
    row = offset(table, entry * COLUMNS)
    if row[IS_LOG]:
        x = row[LOW] if x <= row[LOWER] else row[HIGH] if x >= row[UPPER] else min(max(exp(x), row[LOW]), row[HIGH])
    return np.rint(x) if row[IS_INTEGER] else x


def nearest(table: Any, entry: int, x: float) -> float:
    """Return the nearest value that the problem allows. NaN goes to the lower bound."""
    row = offset(table, entry * COLUMNS)
    x = min(x, row[UPPER]) if x > row[LOWER] else row[LOWER]
    if row[SPACING]:
        return min(row[LOWER] + min(np.rint((x - row[LOWER]) / row[SPACING]), row[TOP]) * row[SPACING], row[UPPER])
    if row[IS_INTEGER]:
        whole = natural(table, entry, x)
        return min(max(log(whole), row[LOWER]), row[UPPER]) if row[IS_LOG] else whole
    return x


@kernel
def converted(table: np.ndarray, rows: np.ndarray, to_natural: bool) -> np.ndarray:
    """Apply `natural` or `nearest` to each entry of each row."""
    result, columns = np.empty(rows.shape), raw(table)
    for row in range(len(rows)):
        for entry in range(rows.shape[1]):
            x = rows[row, entry]
            result[row, entry] = natural(columns, entry, x) if to_natural else nearest(columns, entry, x)
    return result
