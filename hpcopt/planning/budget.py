"""How a search's budget is divided among exploring, confirming and the held-out instances."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpcopt.analysis.instances import Instances
from hpcopt.analysis.statistics.confirmation import TAIL_RISK
from hpcopt.analysis.statistics.success import rivals
from hpcopt.analysis.surfaces.embedding import obstacle
from hpcopt.errors import InputError
from hpcopt.planning.settings_search import MOST_IN_A_BATCH
from hpcopt.store import Study
from hpcopt.store.searches import Allowance

_ROOMY_CELLS = 10_000_000  # Each run that a point might get takes a little time and memory, even if it is never made.
_FEWEST_EXPLORING, _FEWEST_CONFIRMING = 16, 3


def allot(
    study: Study, spec: Mapping[str, Any], count: int | None, most_cells: int, note: Callable[[str], None]
) -> Allowance:
    """Divide the budget. `spec` is the checked [search], and `count` is the job's runs.count if it gives one."""
    instances = Instances(study)
    groups = rivals(instances)
    if reason := obstacle(instances.settings, groups.members(int(groups.sizes.argmax()))):
        raise InputError(f"[search] cannot search this job: {reason}")
    each, held_out, size = len(instances.training), len(instances.held_out), int(groups.sizes[groups.sizes > 0].min())
    attempts = {"cheapest": 2, "contour": 0}.get(spec["goal"], 1)
    first_round = spec["first_round"] or max(32 if spec["variable"] else 256, 8 * min(each, MOST_IN_A_BATCH))
    fewest = _FEWEST_CONFIRMING
    if spec["goal"] == "cheapest" and not spec["variable"]:
        fewest = math.floor(math.log(TAIL_RISK) / math.log(spec["level"]) / attempts) + 1

    def divided(budget: int) -> Allowance:
        room = max(_ROOMY_CELLS // study.points, 8 * budget // (size * each), 64, attempts * (spec["confirm"] or 0) * 2)
        most = count or max(min(room, most_cells // study.points), 1)
        tenth = min(budget // 10, most * each * 2 // 3 // max(attempts, 1))
        confirm = each * max((spec["confirm"] or tenth) // each, 1) * bool(attempts)
        held_out_runs = min(max(confirm // held_out, 1), most) if held_out and attempts else 0
        rounds = max(first_round, min(each, MOST_IN_A_BATCH))
        found = Allowance(budget, rounds, confirm, attempts, held_out_runs, size, each, held_out, most, groups.kept)
        # The last round may be cut short, and its share is reckoned as if it were not.
        needs = (found.fair_share(max(budget * 3 // 2, budget + rounds)) + attempts * confirm) // each
        return found if count else found._replace(most_runs=min(most, max(needs, held_out_runs)))

    def lack(found: Allowance) -> str:
        if attempts and found.confirm < fewest:
            is_rate = fewest > _FEWEST_CONFIRMING
            task = f"show a hit rate above {100 * spec['level']:g} %" if is_rate else "confirm a pick"
            return f"it takes at least {fewest:,} fresh runs to {task}, and there would be {found.confirm:,}"
        if found.exploring < (needed := max(_FEWEST_EXPLORING, 4 * min(each, MOST_IN_A_BATCH))):
            return f"that leaves {max(found.exploring, 0):,} runs to explore with, and it takes at least {needed}"
        if found.most_runs * each - attempts * found.confirm < each:
            return f"a point has no room for {attempts * found.confirm:,} fresh runs beside those that explore"
        return ""

    allowance = divided(spec["budget"])
    if reason := lack(allowance):
        budgets = np.unique(np.ceil(np.geomspace(spec["budget"], 1e7 + spec["budget"], 300) / 10).astype(int) * 10)
        if enough := next((int(budget) for budget in budgets if not lack(divided(int(budget)))), 0):
            raise InputError(f"search.budget = {spec['budget']:,} is too small: {reason}. Give at least {enough:,}")
        given = [f"runs.count = {count}"] * bool(count)
        given += [f"search.confirm = {spec['confirm']}"] * bool(spec["confirm"])
        advice = f"Remove {' and '.join(given)}" if given else "Search among fewer points"
        raise InputError(f"[search] cannot meet its goal: {reason}. {advice}")
    if count and not spec["confirm"] and attempts and allowance.confirm < spec["budget"] // 10 // each * each:
        limit = f"runs.count = {count} leaves room for only {allowance.confirm} fresh runs at the pick"
        note(f"{limit}. Without it, the search takes as many runs a point as it needs")
    return allowance
