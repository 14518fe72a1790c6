"""Reading a store by the cell numbers of a wider study."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.store.growth import Regrid, with_defaults
from hpcopt.store.reader import Store
from hpcopt.store.study import Study


class RegriddedStore:
    def __init__(self, store: Store, study: Study, defaults: Mapping[str, Any]) -> None:
        self.store = store
        same = store.study.layout == study.layout
        self._regrid = None if same else Regrid(with_defaults(store.study, study, defaults), study)

    def read(self, name: str, start: int, stop: int) -> np.ndarray:
        if not self._regrid:
            return self.store.held(name, start, stop)
        locate = self._regrid.old_cells if self.store.variables[name].per_run else self._regrid.old_points
        old = locate(np.arange(start, stop))
        found = self.store.take(name, old[old >= 0])
        rows = np.full((len(old), *found.shape[1:]), 0 if name == "status" else np.nan, found.dtype)
        rows[old >= 0] = found
        return rows

    def read_if_present(self, name: str, start: int, stop: int) -> np.ndarray | None:
        return self.read(name, start, stop) if name in self.store.variables else None

    def cell(self, old: int) -> int:
        return self._regrid.new_cell(old) if self._regrid else old
