"""`estimates`: the fitted parameters, with their intervals."""

import warnings

import numpy as np
import xarray as xr

from hpcopt.analysis.access import Source, on_grid, opened
from hpcopt.analysis.fits.fitted import fits_of
from hpcopt.analysis.wording import counted
from hpcopt.errors import InputError
from hpcopt.store.study import ESTIMATES


def estimates(store: Source) -> xr.Dataset:
    """A fit's `estimate`, its 95 % interval `lower` to `upper`, and its `standard_error`, along `parameter`.

    Derived quantities are among them. An end that is not reached within the bounds is infinite. For each fit there are
    also its `cost`, its `aic`, and how many starts were `agreeing`.

    Args:
        store: The path of a store, or an open `Store`.

    Example:
        >>> store = hpcopt.run(hpcopt.example("fit"), quiet=True).store
        >>> found = hpcopt.analysis.estimates(store).sel(parameter="R0")
        >>> [round(found[name].item(), 1) for name in ("lower", "estimate", "upper")]
        [2.0, 2.1, 2.1]
    """
    with opened(store) as source:
        study = source.study
        if not study.declares(ESTIMATES):
            raise InputError(f"{source.path} has no estimates: those come from a job with [fit] and one cost")
        tables, facts, unfinished = [], [], 0
        for fit in fits_of(source, np.arange(study.points)):
            tables.append(fit.table())
            facts.append((fit.cost, fit.aic, fit.agreeing))
            unfinished += not fit.is_concluded
        unfinished -= study.points - study.kept_points
        coords = source.coordinates(study.dims) | {"parameter": study.labels["quantity"]}
    if unfinished:
        share = f"{counted(unfinished, 'fit')} of {study.kept_points:,}"
        warnings.warn(f"{share} failed or did not finish, and so lack intervals", stacklevel=2)
    by_parameter = dict(zip(("estimate", "lower", "upper", "standard_error"), np.swapaxes(tables, 0, 1), strict=True))
    by_fit = dict(zip(("cost", "aic", "agreeing"), np.transpose(facts), strict=True))
    return xr.Dataset(on_grid(study, coords, by_parameter, ("parameter",)) | on_grid(study, coords, by_fit), coords)
