"""Warnings on any kind of result: infeasible runs, inexact steps, negative compartments and unsuitable tolerances."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.analysis import trajectories
from hpcopt.analysis.access import blocks
from hpcopt.analysis.decisions.policies import winners
from hpcopt.analysis.findings import Finding, warning
from hpcopt.analysis.replicates.outcomes import is_ensemble
from hpcopt.analysis.statistics.reductions import per_point
from hpcopt.analysis.statistics.success import Groups, Success
from hpcopt.analysis.wording import counted, extremes, listed, percent, place, printable
from hpcopt.store import Store, Study
from hpcopt.store.study import CONSTRAINTS, FRONTS, SEARCHES
from hpcopt.store.trajectories import ROUNDING_ERROR, SOLVE_ERROR, negative_states

_MOST_LISTED = 8
_LOOSE = 0.02  # A tolerance is doubted above this share of the costs' spread.
_FAR_SHORT = 0.03  # A share that is this far below its assurance is warned of, even if chance could explain it.
_TIGHT = 1e-10  # A tolerance is doubted under this share of the costs' size.


def _infeasible(violation: float) -> str:
    nearest = f"The nearest breaks a constraint by {violation:.3g}, so its cost is not that of a solution"
    return f"nothing feasible was found. {nearest}. Check that the constraints can be met within the bounds"


def _inexact(error: float, needed: float, where: str = "") -> str:
    if np.isinf(needed):
        cause = "the adaptive integrator fails under the same controls"
        return f"the result{where} cannot be trusted: {cause}, so the model may blow up between the fixed steps"
    size = "far off" if error > 1 else f"off by {100 * error:.2g} %"
    fault = f"the result{where} is {size} from what the adaptive integrator gives"
    return f'the steps in time are too long: {fault}. Set substeps = {needed:.0f}, or substeps = "auto"'


def solve_advice(needed: Callable[[str], Any], otherwise: str) -> str:
    """`needed` gives a stored result such as "rtol_needed". Those settings have been tried, and were exact enough."""
    values = {name: float(needed(f"{name}_needed")) for name in ("rtol", "atol", "max_step", "step_limit")}
    changes = [f"problem.{name} = {value:.8g}" for name, value in values.items() if not np.isnan(value)]
    return f"Set {listed(changes)}" if changes else f"No tolerance was found that mends this. {otherwise}"


def _unsure(result: Callable[[str], Any], states: Any, where: str = "") -> str:
    name, error = printable(np.asarray(states)[int(result("solve_state"))]), float(result("solve_error"))
    if np.isinf(error):
        fault = f"the trajectory{where} cannot be trusted, since a more exact solve fails or has no value for {name}"
    else:
        size = "far off" if error > 0.5 else f"off by {100 * error:.2g} % of its size"
        fault = f"{name}{where} is {size} from what a more exact solve gives"
    cause = "The model may be chaotic, or sit on a threshold, so that any error grows. Go by a shorter duration"
    return f"{fault}. {solve_advice(result, cause)}"


def coarse_steps(result: Callable[[str], Any], flows: Sequence[str], where: str = "") -> str:
    """`result` gives a stored result such as "dt_needed"."""
    flow, needed = printable(flows[int(result("dt_flow"))]), float(result("dt_needed"))
    cause = f"one step lasts {float(result('dt_turnover')):.2g} times as long as the flow {flow} takes to turn over"
    advice = "Take" if np.isnan(needed) else f"Set problem.dt = {needed:.12g}, or take"
    return f'dt is too coarse{where}: {cause}, which distorts the results. {advice} method = "gillespie"'


def _short_of(result: Callable[[str], Any], where: str = "") -> str:
    """Say if unseen draws show that a policy falls short of its assurance, or return ""."""
    share, upper, aim = (float(result(f"assured{part}")) for part in ("", "_upper", "_aim"))
    if not (upper < aim or share < aim - _FAR_SHORT):
        return ""
    found = f"on draws or replicates that the search did not see, the constraints hold in {percent(share)}"
    advice = "Give the search more of those, and leave it budget to spare"
    return f"the policy{where} falls short of assurance = {aim:g}: {found}. {advice}"


def _out_of_reach(aim: float, where: str = "") -> str:
    fault = f"no policy was found{where} whose constraints hold for the share assurance = {aim:g}"
    return f"{fault}. Widen the controls' bounds, ease the constraints, or sweep assurance to see what can be reached"


def _assurance_warnings(store: Store) -> list[Finding]:
    if "assured" not in store.variables:
        return []
    results = {name: store.read(name) for name in ("assured", "assured_upper", "assured_aim", "best_feasible")}
    short, lost = [], []
    for point in winners(store):
        own, where = {name: column[point] for name, column in results.items()}, place(store.study, point)
        if not own["best_feasible"]:
            lost.append(_out_of_reach(own["assured_aim"], where))
        elif text := _short_of(own.__getitem__, where):
            short.append(text)
    more = "This concerns {:,} problems."
    return [
        warning(f"{some[0]}. {more.format(len(some)) * (len(some) > 1)}".rstrip()) for some in (lost, short) if some
    ]


def doubts_of_run(results: Mapping[Any, Any], states: Any = ()) -> list[str]:
    """Return the warnings on one run. Its results have their names in a store, but without "best_"."""
    doubts = [] if results.get("feasible", True) else [_infeasible(float(results["violation"]))]
    if "assured" in results:
        doubts = [_out_of_reach(float(results["assured_aim"]))] if doubts else [*filter(None, [_short_of(results.get)])]
    if not np.isnan(needed := float(results.get("substeps_needed", np.nan))):
        doubts.append(_inexact(float(results["integration_error"]), needed))
    if len(states) and not np.isnan(results.get("solve_error", np.nan)):
        doubts.append(_unsure(results.__getitem__, states))
    if len(states) and not np.isnan(results.get("dt_flow", np.nan)):
        doubts.append(coarse_steps(results.__getitem__, np.asarray(states).tolist()))
    return doubts


def is_all_infeasible(store: Store) -> bool:
    if not store.study.declares(CONSTRAINTS) or "feasible" not in store.variables:
        return False
    return not any((block.read("feasible") == 1).any() for block in blocks(store))


def feasibility_lines(store: Store) -> tuple[list[Finding], list[str]]:
    """Return a warning if some problem has no feasible run, and a line that counts the infeasible runs."""
    study = store.study
    if not study.declares(CONSTRAINTS) or "feasible" not in store.variables:
        return [], []
    feasible, done, least = np.zeros((3, study.points))
    for block in blocks(store):
        flags = block.read("feasible")
        feasible[block.place], done[block.place] = (flags == 1).sum(axis=1), (flags >= 0).sum(axis=1)
        least[block.place] = np.fmin.reduce(block.read("violation"), axis=1)
    if not done.any():
        return [], []
    if is_ensemble(study):
        return [], [_broken_shares(study, 1 - feasible / np.where(done > 0, done, np.nan))]
    broken = int(done.sum() - feasible.sum())
    share = f"{broken:,} of {counted(int(done.sum()), 'run')}"
    count = [f"Not feasible, and left out of the costs: {share}."] if broken else []
    if "assured" in store.variables and not np.isnan(store.read("assured")[done > 0]).any():
        return [], count  # The warning on the assurance says the rest.
    if not feasible.any():
        point = int(np.nanargmin(least))
        if not (study.declares(SEARCHES) or study.declares(FRONTS)):
            text = f"the controls are not feasible: they break a constraint by at least {least[point]:.3g}."
            return [warning(text)], []
        return [warning(f"{_infeasible(least[point])}.")], []
    groups = Groups(study)
    is_lost = (groups.highest(feasible) == 0) & (groups.highest(done) > 0)
    if not is_lost.any():
        return [], count
    point = int(np.argmax(is_lost[groups.of_point] & (done > 0)))
    sets = f"{int(is_lost.sum()):,} of {groups.kept:,} sets of problem parameters"
    example = f"for example{place(study, point)}, where a constraint is broken by {least[point]:.3g}"
    return [warning(f"nothing feasible was found for {sets}, {example}.")], count


def _broken_shares(study: Study, shares: np.ndarray) -> str:
    if study.points > _MOST_LISTED:
        return f"Share of the runs that break a constraint: {extremes(study, shares, percent)}."
    parts = [f"{percent(share)}{place(study, point)}" for point, share in enumerate(shares) if not np.isnan(share)]
    return f"Share of the runs that break a constraint: {'; '.join(parts)}."


def _integration_warnings(store: Store) -> list[Finding]:
    if "best_substeps_needed" not in store.variables:
        return []
    errors, needed = store.read("best_integration_error"), store.read("best_substeps_needed")
    lines = []
    for is_of_kind in (np.isinf(needed), np.isfinite(needed)):
        if len(points := np.flatnonzero(is_of_kind)):
            worst = int(points[np.argmax(errors[points])])
            text = _inexact(errors[worst], needed[points].max(), place(store.study, worst))
            lines.append(warning(f"{text}." + f" This concerns {len(points):,} points." * (len(points) > 1)))
    return lines


def _solve_warnings(store: Store) -> list[Finding]:
    if "best_solve_error" not in store.variables or np.isnan(errors := store.read("best_solve_error")).all():
        return []
    worst, count, states = int(np.nanargmax(errors)), int(np.sum(errors >= 0)), store.study.labels["state"]
    text = _unsure(lambda name: store.read(f"best_{name}")[worst], states, place(store.study, worst))
    return [warning(f"{text}." + f" This concerns {count:,} points, of which that is the worst." * (count > 1))]


def _step_warnings(store: Store) -> list[Finding]:
    if "best_dt_turnover" not in store.variables or np.isnan(turnovers := store.read("best_dt_turnover")).all():
        return []
    worst, count = int(np.nanargmax(turnovers)), int(np.sum(turnovers >= 0))
    found = {name: store.read(f"best_{name}")[worst] for name in ("dt_flow", "dt_turnover")}
    found["dt_needed"] = store.read("best_dt_needed")[turnovers >= 0].min()
    text = coarse_steps(found.__getitem__, store.study.labels["state"], place(store.study, worst))
    return [warning(f"{text}." + f" This concerns {count:,} points, of which that is the worst." * (count > 1))]


def cautions(store: Store) -> list[Finding]:
    return [
        *_assurance_warnings(store),
        *feasibility_lines(store)[0],
        *_integration_warnings(store),
        *_solve_warnings(store),
        *_step_warnings(store),
    ]


def negative_warnings(
    store: Store, points: np.ndarray | None, where: str = "", names: Iterable[str] = trajectories.TRAJECTORIES
) -> list[Finding]:
    lines = []
    for name in names:
        if trajectories.is_trajectory(store, name):
            states, outputs = trajectories.labels(store, "state"), store.study.details.get("outputs")
            # A simulation that counts its `outputs` was solved adaptively, with an error above rounding.
            states, error = (
                (states, ROUNDING_ERROR) if outputs is None else (states[: len(states) - outputs], SOLVE_ERROR)
            )
            arrays = (block.read(name)[..., : len(states), :] for block in blocks(store, points, name))
            found = [negative_states(array, error) for array in arrays]
            lines += trajectories.negative_warning(name, np.any(found, axis=0), states, where)
    return lines


def tolerance_warnings(store: Store, success: Success) -> list[Finding]:
    """Warn of a tolerance that does not suit. The user's own is doubted only if anything at all would be a hit."""
    if "cost" not in store.variables or np.isnan(success.reference).all():
        return []
    tolerance, groups = success.tolerance, success.groups
    if store.study.declares(SEARCHES) and (name := store.study.own_name("random_cost")) in store.variables:
        spread, whose = groups.highest(store.read(name)) - success.reference, "a candidate picked at random"
        is_loose = tolerance > spread * (_LOOSE if success.is_default else 1)
    elif not store.study.declares(SEARCHES) and success.is_default:
        spread, whose = groups.highest(per_point(store, "cost", "max")) - success.reference, "the worst run"
        is_loose = tolerance > spread
    else:
        return []
    if (is_loose := is_loose & (spread > 0)).any():
        least, where = float(spread[is_loose].min()), " for some problem parameters" if not is_loose.all() else ""
        how = "exceeds the whole" if tolerance > least else "is large beside the"
        fault = f"{how} spread of the costs{where}: {whose} is only {least:.2g} above the reference"
        return [_unsuitable(tolerance, f"{fault}. So a hit means little", 1e-4 * least)]
    size = float(np.nanmax(np.abs(success.reference)))
    if success.is_default and tolerance < _TIGHT * size:
        fault = f"is close to rounding error in costs of {size:.2g}, so good runs may count as misses"
        return [_unsuitable(tolerance, fault, 1e-6 * size)]
    return []


def _unsuitable(tolerance: float, fault: str, better: float) -> Finding:
    advice = f"Set one that suits them, such as [success] tolerance = {10.0 ** math.floor(math.log10(better)):g}"
    return warning(f"the tolerance, {tolerance:g}, {fault}. {advice}")
