"""What an estimator returns for one number."""

from dataclasses import dataclass, field

import numpy as np

from hpcopt.analysis.sensitivities.responses import ROUNDING

SUFFIXES = ("", "_lower", "_upper")


@dataclass
class Indices:
    samples: int  # the base points, or points, that they rest on
    values: dict[str, np.ndarray] = field(default_factory=dict)  # by statistic: estimate, lower and upper by parameter
    lacking: str = ""  # why there are no values
    noise: float = np.nan  # the share of one run's variance that differs between runs, if that was measured
    inflation: float = 0.0  # what noise that could not be removed may have added to each total index
    doubts: dict[str, str] = field(default_factory=dict)  # sentences by kind, so that an array needs one of each


CONSTANT = "it is the same at every point"


def is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= ROUNDING * np.abs(values).max())
