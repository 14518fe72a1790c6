"""One netCDF-4 file per study, never changed in place, and the journal of results not yet folded into it."""

from hpcopt.store.reader import Store
from hpcopt.store.records import DONE, FAILED, MISSING, SKIPPED
from hpcopt.store.schema import Variable
from hpcopt.store.study import Axis, Study

__all__ = ["DONE", "FAILED", "MISSING", "SKIPPED", "Axis", "Store", "Study", "Variable"]
