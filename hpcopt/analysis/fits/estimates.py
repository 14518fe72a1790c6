"""`estimates` and `draws`: the fitted parameters, with their intervals, and the draws that those come from."""

import warnings

import numpy as np
import xarray as xr

from hpcopt.analysis.access import Source, on_grid, opened
from hpcopt.analysis.findings import warn
from hpcopt.analysis.fits.fitted import fits_of, require_fits
from hpcopt.analysis.fits.summary import fit_warnings
from hpcopt.analysis.wording import counted, free_name
from hpcopt.errors import InputError


def estimates(store: Source) -> xr.Dataset:
    """A fit's `estimate`, its 95 % interval `lower` to `upper`, and its `standard_error`, along `parameter`.

    Derived quantities are among them. An end that is not reached within the bounds is infinite. For each fit there are
    also its `cost`, its `aic`, and how many starts were `agreeing`. For a posterior, these are the median, the middle
    95 % and the standard deviation, and there are also `r_hat` and `ess`.

    Args:
        store: The path of a store, or an open `Store`.

    Example:
        >>> store = hpcopt.run(hpcopt.example("fit"), quiet=True).store
        >>> found = hpcopt.analysis.estimates(store).sel(parameter="R0")
        >>> [round(found[name].item(), 1) for name in ("lower", "estimate", "upper")]
        [2.0, 2.1, 2.1]
    """
    with opened(store) as source:
        study = require_fits(source, "estimates")
        tables, facts, unfinished = [], [], 0
        for fit in fits_of(source, np.arange(study.points)):
            tables.append(np.vstack([fit.table(), fit.mixing()]))
            facts.append((fit.cost, fit.aic, fit.agreeing))
            unfinished += not fit.is_concluded
        unfinished -= study.points - study.kept_points
        coords = source.coordinates(study.dims) | {"parameter": study.labels["quantity"]}
        warn(fit_warnings(source)[0], stacklevel=2)
    if unfinished:
        share = f"{counted(unfinished, 'fit')} of {study.kept_points:,}"
        warnings.warn(f"{share} failed or did not finish, and so lack intervals", stacklevel=2)
    names = ("estimate", "lower", "upper", "standard_error", "r_hat", "ess")
    by_parameter = dict(
        zip(names[: 4 if np.isnan(np.array(tables)[:, 4:]).all() else 6], np.swapaxes(tables, 0, 1), strict=False)
    )
    by_fit = dict(zip(("cost", "aic", "agreeing"), np.transpose(facts), strict=True))
    return xr.Dataset(on_grid(study, coords, by_parameter, ("parameter",)) | on_grid(study, coords, by_fit), coords)


def draws(store: Source) -> xr.Dataset:
    """Each parameter and derived quantity of a fit, along `chain` and `draw`. ArviZ takes the dataset as it is.

    They are the draws from the posterior, or else the refits of the bootstrap as one chain.

    Args:
        store: The path of a store, or an open `Store`.

    Example:
        >>> store = hpcopt.run(hpcopt.example("posterior"), quiet=True).store
        >>> found = hpcopt.analysis.draws(store)
        >>> dict(found.sizes), round(found["R0"].mean().item(), 1)
        ({'chain': 64, 'draw': 256}, 2.1)
    """
    with opened(store) as source:
        study = require_fits(source, "draws")
        found = [fit.draws() for fit in fits_of(source, np.arange(study.points), ("estimate_draws",))]
        if not any(one.size for one in found):
            cause = 'they come from a finished fit with intervals = "posterior", or with a bootstrap. Run its job again'
            raise InputError(f"{source.path} has no draws: {cause}")
        coords = source.coordinates(study.dims)
        warn(fit_warnings(source)[0], stacklevel=2)
    table = np.full((*np.max([one.shape for one in found], axis=0), len(found)), np.nan)
    for point, one in enumerate(found):
        table[:, : one.shape[1], : one.shape[2], point] = one
    table = table[:, :, ~np.isnan(table).all(axis=(0, 1, 3))]  # A refit that has failed is left out.
    own = {
        free_name(name, coords): np.arange(size) for name, size in zip(("chain", "draw"), table.shape[1:], strict=False)
    }
    arrays = {
        free_name(name, {*own, *coords}): ((*own, *study.dims), rows.reshape(*rows.shape[:2], *study.shape))
        for name, rows in zip(study.labels["quantity"], table, strict=True)
    }
    return xr.Dataset(arrays, own | coords)
