"""`runs.keep`: what a store keeps of each run of a simulation."""

from collections.abc import Mapping, Sequence

import numpy as np

from hpcopt.errors import InputError, suggest
from hpcopt.problems.base import Outputs
from hpcopt.store.trajectories import FINAL, KINDS, MAX, TIME_OF_MAX, TRAJECTORY


class Kept:
    """An entry is one of KINDS, or one number of a run, such as `max[I]`."""

    def __init__(self, entries: Sequence[str] = (), quantities: Sequence[str] = ()) -> None:
        self.entries = sorted(set(entries or [TRAJECTORY]))
        self._numbers = {f"{kind}[{name}]": (kind, at) for kind in KINDS[1:] for at, name in enumerate(quantities)}
        for entry in self.entries:
            if entry not in KINDS and entry not in self._numbers:
                near = f"final[{entry}]" if entry in quantities else entry
                raise InputError(
                    f"runs.keep has {entry!r}: expected {', '.join(map(repr, KINDS))}, or one number such as "
                    f"'max[{quantities[0]}]'. {suggest(near, [*KINDS, *self._numbers]).partition('Valid')[0]}".rstrip()
                )
        kinds = {self._numbers.get(entry, (entry,))[0] for entry in self.entries}
        self.has_trajectory, self.has_peaks = TRAJECTORY in kinds, bool(kinds & {MAX, TIME_OF_MAX})

    def of_trajectory(self, trajectory: np.ndarray, times: np.ndarray) -> Outputs:
        """Return what is kept of a trajectory that is shaped (quantity, time). Its peaks are those of its samples."""
        found = {TRAJECTORY: trajectory, FINAL: trajectory[:, -1]}
        if self.has_peaks:
            found[MAX] = trajectory.max(axis=1)
            found[TIME_OF_MAX] = np.where(np.isnan(found[MAX]), np.nan, times[trajectory.argmax(axis=1)])
        return self.of(found)

    def of(self, found: Mapping[str, np.ndarray]) -> Outputs:
        """Pick from the arrays of each kind. They may have a first axis of runs."""
        outputs: Outputs = {}
        for entry in self.entries:
            if entry in KINDS:
                outputs[entry] = ("state", "time") if entry == TRAJECTORY else ("state",), found[entry]
            else:
                outputs[entry] = (), found[self._numbers[entry][0]][..., self._numbers[entry][1]]
        return outputs
