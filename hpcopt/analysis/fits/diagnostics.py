"""Reasons not to take a fit at its word."""

from collections.abc import Iterator

import numpy as np

from hpcopt.analysis.cautions import coarse_steps, solve_advice
from hpcopt.analysis.fits.chain_diagnostics import chain_doubts
from hpcopt.analysis.fits.fitted import AGREEMENT, Fitted
from hpcopt.analysis.wording import listed, number, printable
from hpcopt.store.intervals import THRESHOLD, EstimateDoubt

Doubts = Iterator[tuple[str, str]]  # Each doubt is a kind, by which those of many fits are counted, and a text.
_WIDEN = "Widen that if the model allows"
_TOO_WIDE = 2.0  # Residuals are doubted if their variance is this many times that of the noise.
_FAILED = 1.5  # A fit has failed if its total and the reported one differ by this factor.
_NOISY, _FEW_PARTICLES = 1.0, 5  # A filter is doubted if its cost has a higher sd, or its weights are worth fewer.
_HELD = 0.8  # A band that should hold 95 % of the held-out values is doubted if it holds less than this share.
_RARE = 3.1  # Chance exceeds this many standard deviations once in a thousand times.


def doubts(fit: Fitted) -> Doubts:
    if fit.is_concluded:
        search = _of_filters if fit.is_filtered else _of_starts
        of_intervals = () if fit.is_sampled else (_of_parameters, _of_limits)
        for kind in (
            chain_doubts,
            _of_computing,
            search,
            _of_forecast,
            _of_residuals,
            _of_columns,
            _of_ties,
            *of_intervals,
        ):
            yield from kind(fit)


def failure(fit: Fitted) -> str:
    """Say if a fit to new counts misses their total, which wide noise can hide. Only some problems ask for this."""
    if not (fit.is_concluded and "if_failed" in fit.about):
        return ""
    for column, observed in enumerate(fit.about["observe"]):
        rows = (fit["observed_column"] == column) & (fit["observed_is_held_out"] == 0)
        reported, fitted = fit["observed"][rows].sum(), fit["observed_mean"][rows].sum()
        low, high = sorted((reported, fitted))
        if high > _FAILED * low and high - low > _RARE * np.sqrt(high):
            totals = f"It has {fitted:,.0f} new {observed['heading']} in all, where {reported:,.0f} were reported"
            return f"the fit failed, so do not use its numbers. {totals}. {fit.about['if_failed']}"
    return ""


def _of_parameters(fit: Fitted) -> Doubts:
    (estimate, lower, upper, error), bounds = fit.table(), fit.about["bounds"]
    is_profiled, is_open, lost = fit["fit_request"] % 2, False, []
    for entry, name in enumerate(map(printable, fit.names[: fit.unknowns])):
        is_whole = fit.names[entry] in bounds and bounds[fit.names[entry]][3]
        sides = [side for side, end in (("below", lower[entry]), ("above", upper[entry])) if np.isinf(end)]
        is_size = fit.is_own_size(entry)
        if entry in fit.doubted(EstimateDoubt.EXACT):
            continue
        if is_size and sides == ["above"]:
            yield f"open {name}", f"the data do not determine {name} from above, so Poisson noise would do as well"
            continue
        if sides or (not is_profiled and np.isinf(error[entry])):
            is_open, whence = True, f" from {sides[0]}" if len(sides) == 1 else ""
            yield f"open {name}", f"the data do not determine {name}{whence}: values up to its bounds fit about as well"
        if side := fit["estimate_bound"][entry]:
            yield f"bound {name}", f"{name} is at its {fit.bound(entry, side)}. {_WIDEN}"
        if is_whole:
            text = f"{name} is a whole number, so all intervals hold it at {estimate[entry]:g}, and are too narrow"
            yield f"whole {name}", text
        elif is_profiled and np.isnan([lower[entry], upper[entry]]).any():
            lost.append(name)
    for entry in range(fit.unknowns, len(fit.names)):
        if sides := [side for side, end in (("below", lower[entry]), ("above", upper[entry])) if np.isinf(end)]:
            name, whence = printable(fit.names[entry]), f" from {sides[0]}" if len(sides) == 1 else ""
            yield f"open {name}", f"the data do not determine {name}{whence}, within the bounds of the parameters"
    if refitted := _names(fit, EstimateDoubt.BOOTSTRAPPED):
        instead = "the bootstrap gives it instead" if fit.about["bootstrap"] else "it is missing"
        yield (
            "bootstrapped",
            f"the profile could not be followed to an end of the interval for {refitted}, so {instead}",
        )
    if lost:
        yield "lost", f"the profile could not be followed to an end of the interval for {', '.join(lost)}"
    if fit["fit_is_settled"] and (rough := _names(fit, EstimateDoubt.ROUGH)):
        cause = "the cost has no steady upward curvature at the estimate. It may have a kink there, or be nearly flat"
        yield "rough", f"there is no standard error for {rough}, since {cause}. Go by the profile intervals"
    if (is_open or len(fit.doubted(EstimateDoubt.TIED))) and fit["fit_refits"] and not fit.is_filtered:
        yield "narrow", "refits hardly move an undetermined parameter, so the bootstrap's bands may be too narrow"


def _names(fit: Fitted, doubt: EstimateDoubt) -> str:
    return listed([printable(fit.names[entry]) for entry in fit.doubted(doubt)])


def _of_ties(fit: Fitted) -> Doubts:
    if tied := _names(fit, EstimateDoubt.TIED):
        rows = [row for row in fit["estimate_weights"].T if not np.isnan(row).all()]
        found = [(_product if fit["fit_has_powers"] else _sum)(fit, row) for row in rows]
        what = f"{listed(found)} {'are' if len(found) > 1 else 'is'}" if found else "a combination is"
        advice = "Any finite end of their intervals comes from the bounds. Fix one of them, or fit the combination"
        yield "tied", f"only {what} determined by the data, and not each of {tied}. {advice}"
    if nearly := _names(fit, EstimateDoubt.NEARLY_TIED):
        cause = f"{nearly} have so nearly the same effect that searches can hardly tell them apart"
        advice = "If t = 0 is far from the data, move it there with fit.start"
        yield "nearly tied", f"{cause}, so intervals and bands may be too narrow. {advice}"


def _product(fit: Fitted, powers: np.ndarray) -> str:
    text = ""
    for entry in sorted(np.flatnonzero(powers), key=lambda entry: powers[entry] < 0):
        power = "" if abs(powers[entry]) == 1 else f"^{number(abs(powers[entry]), 3)}"
        text += f"{'*' if powers[entry] > 0 else '/'}{printable(fit.names[entry])}{power}"
    return text.removeprefix("*")


def _sum(fit: Fitted, weights: np.ndarray) -> str:
    text = ""
    for entry in np.flatnonzero(weights):
        factor = "" if (weight := number(abs(weights[entry]), 4)) == "1" else f"{weight}*"
        text += f" {'+' if weights[entry] > 0 else '-'} {factor}{printable(fit.names[entry])}"
    return text.removeprefix(" + ")


def _of_limits(fit: Fitted) -> Doubts:
    """Name the intervals that end only because a parameter that compensates has reached its bound."""
    limits = np.array([fit.optional(f"estimate_{end}_limit") for end in ("lower", "upper")])
    limits[:, len(fit.about["bounds"]) : fit.unknowns] = 0
    for other in np.unique(np.abs(limits[limits != 0])).astype(int).tolist():
        name, is_made, ends = printable(fit.names[other - 1]), np.abs(limits) == other, []
        for entry in np.flatnonzero(is_made.any(axis=0)):
            which = "" if is_made[:, entry].all() else " (lower end)" if is_made[0, entry] else " (upper end)"
            ends.append(printable(fit.names[entry]) + which)
        subject = f"intervals of {listed(ends)} are" if len(ends) > 1 else f"interval of {ends[0]} is"
        bounds = ", and its ".join(fit.bound(other - 1, side) for side in np.unique(limits[is_made]))
        yield f"limit {name}", f"the {subject} cut short where {name} reaches its {bounds}. {_WIDEN}"


def _of_starts(fit: Fitted) -> Doubts:
    advice = f"so there may be a better one. {'Narrow the bounds of fit.shared' if fit.shared else 'Raise runs.count'}"
    if fit.agreeing == 1:
        yield "starts", f"only one start of {fit.starts:,} found the best fit, {advice}"
    elif not fit.agreeing:
        yield "starts", f"no start reached the best fit, which a later descent or profile found, {advice}"
    if fit.is_sampled and not fit.shared:  # The chains have begun at the other optima too.
        return
    (_, lower, upper, _), ends = fit.table()[:, : len(fit.about["bounds"])], fit.start_parameters
    rivals = np.flatnonzero(fit.start_costs < fit.cost + THRESHOLD - AGREEMENT)
    margin = 0.02 * np.nan_to_num(upper - lower, posinf=0)
    is_outside = (ends[rivals] < lower - margin) | (ends[rivals] > upper + margin)
    if is_outside.any():
        rival, entry = np.argwhere(is_outside)[0]
        value, rise = ends[rivals[rival], entry], max(0.0, fit.start_costs[rivals[rival]] - fit.cost)
        other = f"another optimum, with {printable(fit.names[entry])} = {number(value)}"
        remark = "It lies outside the intervals, which describe the best one alone"
        yield "rival", f"{other}, is only {rise:.2g} higher in cost. {remark}"


def _of_filters(fit: Fitted) -> Doubts:
    is_reliable = fit["fit_filter_sd"] <= _NOISY and fit["fit_effective_particles"] >= _FEW_PARTICLES
    if not (is_reliable or fit.is_sampled):  # Chains allow for a noisy filter, and their R-hat says if they cannot.
        weights = f"{fit['fit_particles']:,.0f} particles are worth only {fit['fit_effective_particles']:.2g} there"
        cause = f"the particle filter is unreliable, most of all at row {fit['fit_weakest_row']:.0f}: {weights}"
        advice = "Check that row, take noise that allows for more, or raise problem.particles"
        yield "collapse", f"{cause}. The cost may be too high and the intervals too narrow. {advice}"
    if fit.has("fit_dt_flow"):
        yield "dt", coarse_steps(lambda name: fit[f"fit_{name}"], fit.flow_entries)


def held_out_inside(fit: Fitted) -> tuple[int, int]:
    """Count the held-out values that lie in the band of new observations, and all that have such a band."""
    inside = fit["observed_is_inside"][fit["observed_is_held_out"] == 1] if fit.is_concluded else np.empty(0)
    return int(np.nansum(inside)), int(np.sum(~np.isnan(inside)))


def _of_forecast(fit: Fitted) -> Doubts:
    inside, count = held_out_inside(fit)
    # The square root of a count of rare misses is nearly normal, with a standard deviation of a half.
    if inside < _HELD * count and 2 * (np.sqrt(count - inside) - np.sqrt(0.05 * count)) > _RARE - 1:
        cause = f"the forecast misses its held-out values: only {inside:,} of {count:,} lie in its 95 % band"
        yield "misses", f"{cause}. Do not rely on it. Something may have changed that the model does not know of"


def _of_residuals(fit: Fitted) -> Doubts:
    total = np.sum(fit["observed_is_held_out"] == 0)
    for column, about in enumerate(fit.about["observe"]):
        name, fitted = printable(about["heading"]), fit.observations(column, False)
        if not len(fitted := fitted[fit.sides[fitted] == 0]):
            continue
        residuals, freedom = fit["observed_residual"][fitted], len(fitted) * (1 - len(fit.about["free"]) / total)
        variance = np.sum(residuals**2) / max(freedom, 1)
        # Wilson and Hilferty's approximation: the cube root of chi-squared is nearly normal.
        spread = 2 / (9 * max(freedom, 1))
        is_floored = about["spread"] in [fit.names[entry] for entry in fit.doubted(EstimateDoubt.EXACT)]
        if is_floored or (
            about["spread"] in fit.about["sds"]
            and np.mean(residuals**2) < (0.01 if fit.is_sampled else 0.99)
            and not fit.is_filtered
        ):
            cause = f"the model fits {name} to within the integrator's error"
            advice = "If the data have finer noise, lower problem.rtol"
            yield f"exact {name}", f"{cause}, so its sd is not a real estimate and gives no standard errors. {advice}"
        elif variance > _TOO_WIDE and np.cbrt(variance) > 1 - spread + _RARE * np.sqrt(spread):
            cause = f"the residuals of {name} are {np.sqrt(variance):.2g} times as large as its noise allows"
            remedy = 'noise = "negative_binomial"' if about["noise"] == "poisson" else "other noise"
            yield f"wide {name}", f"{cause}, so the intervals are too narrow. Try {remedy}, or another model"
        elif (run := _correlation(fit["observed_time"][fitted], residuals)) > 0.5:
            cause = f"the residuals of {name} run together in time (correlation {run:.2f})"
            advice = "The model may miss something, or the counts may be cumulative: fit their changes"
            yield f"runs {name}", f"{cause}, so the intervals are too narrow. {advice}"


def _of_columns(fit: Fitted) -> Doubts:
    """Name the pair of columns whose errors are most correlated, since the likelihood takes them as independent."""
    if (count := len(fit.about["observe"])) < 2:
        return
    rows = np.flatnonzero((fit["observed_is_held_out"] == 0) & np.isfinite(fit["observed_residual"]))
    times, place = np.unique(fit["observed_time"][rows], return_inverse=True)
    sums, at = np.zeros((len(times), count)), (place, fit["observed_column"][rows].astype(int))
    np.add.at(sums, at, fit["observed_residual"][rows])
    is_seen = (sums != 0) * 1.0
    squares = (sums**2).T @ is_seen  # Each sums one column over the times that it shares with another.
    found = np.triu(sums.T @ sums / np.sqrt(squares * squares.T).clip(min=1e-300), 1)
    scores = np.where(found > 0.5, found * np.sqrt(is_seen.T @ is_seen), 0)
    if scores.max() > np.sqrt(_RARE**2 + 2 * np.log(count * (count - 1) / 2)):  # This allows for all the pairs.
        pair = np.unravel_index(scores.argmax(), scores.shape)
        first, second = (printable(fit.about["observe"][column]["heading"]) for column in pair)
        cause = f"the residuals of {first} and {second} rise and fall together (correlation {found[pair]:.2f})"
        yield "together", f"{cause}. The fit takes them as independent, so the intervals may be too narrow"


def _correlation(times: np.ndarray, residuals: np.ndarray) -> float:
    """Return the correlation between the mean residuals of neighbouring times, or 0 if chance explains it."""
    place = np.unique(times, return_inverse=True)[1]
    means = np.bincount(place, residuals) / np.bincount(place)
    found = np.sum(means[1:] * means[:-1]) / (np.sum(means**2) or 1)
    return float(found) if found * np.sqrt(len(means)) > _RARE else 0.0


def _inexact(fit: Fitted) -> str:
    fault = f"a more exact solve changes the cost by {fit['fit_error']:.2g}"
    if not fit.has("fit_error_column"):  # An earlier release stored no more than that.
        return f"{fault}. Lower problem.rtol"
    observed = fit.about["observe"][int(fit["fit_error_column"])]
    name, cause = printable(observed["of"]), "The model may be chaotic, or sit on a threshold, at this estimate"
    if observed["change"]:
        cause = f"If {name} is an output whose rises are lost in its total, count them in a state of their own"
    return f"{fault}, most of all through {name}. {solve_advice(lambda key: fit[f'fit_{key}'], cause)}"


def _of_computing(fit: Fitted) -> Doubts:
    if not (fit["fit_is_settled"] or fit.is_sampled):
        cause = "the last descent did not converge"
        yield "unsettled", f"{cause}, so the fit and its intervals are in doubt. It has no standard errors"
    if not abs(fit["fit_error"]) <= AGREEMENT:
        yield "inexact", _inexact(fit)
    tried, what = (int(fit["fit_tried"]), "draws") if fit.is_sampled else (fit.about["bootstrap"], "bootstrap refits")
    if (lost := tried - int(fit["fit_refits"])) > 0.02 * tried:
        yield "refits", f"{lost:,} of {tried:,} {what} failed, and the bands leave them out"
    if np.isnan(fit["observed_mean"][fit["observed_is_held_out"] == 1]).any():
        yield "forecast", "the fitted model blows up or fails after the last fitted row, so there is no forecast"
