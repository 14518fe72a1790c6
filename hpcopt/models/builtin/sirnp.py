"""sir2p for N patches. Group (a, b) is the residents of a who are now in b."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcopt.models.builtin.patches import Network, PatchModel, pick, travel_bounds
from hpcopt.parameters import non_negative, probability

MOST_PATCHES = 12


def build(given: Mapping[str, Any], folder: Path) -> PatchModel:
    network = Network(given, MOST_PATCHES)
    patches, links = network.patches, network.links
    groups = [(a, a) for a in patches] + links

    def split(values: Any, keys: list[tuple[int, int]]) -> Any:
        return dict(zip(keys, values[: len(keys)], strict=True)), dict(zip(keys, values[len(keys) :], strict=True))

    def present(counts: Any) -> list[Any]:
        return [sum(count for (_, where), count in counts.items() if where == patch) for patch in patches]

    def squared_prevalences(state: Any) -> list[Any]:
        return [(i / (s + i)) ** 2 for s, i in zip(*map(present, split(state, groups)), strict=True)]

    def travel(counts: Any, leaving: Any, returning: Any) -> list[Any]:
        moved = dict(counts)
        for a, b in links:
            net = leaving[a, b] * counts[a, a] - returning[b, a] * counts[a, b]
            moved[a, a], moved[a, b] = moved[a, a] - net, moved[a, b] + net
        return list(moved.values())

    def step(state: Any, control: Any, p: Any) -> Any:
        (s, i), (rho, tau) = split(state, groups), split(control, links)
        usual = {(a, b): p.travel[a][b] for a, b in links}
        cost = sum(p.cost_prevalence[a] * square for a, square in enumerate(squared_prevalences(state)))
        for (a, b), rate in usual.items():
            cost += p.cost_return[a] * (tau[a, b] - rate) ** 2 + p.cost_leave[a] * (rho[a, b] - rate) ** 2
        force = [p.beta[b] * infected for b, infected in enumerate(present(i))]
        i = {(a, b): i[a, b] * (1 - p.removal[b]) + s[a, b] * force[b] for a, b in groups}
        s = {(a, b): s[a, b] * (1 - force[b]) for a, b in groups}
        return (*travel(s, usual, usual), *travel(i, rho, tau)), cost

    def final(state: Any, p: Any) -> Any:
        return sum(squared_prevalences(state))

    controls = {f"{kind}_{a + 1}_{b + 1}": travel_bounds((a, b)) for kind in ("rho", "tau") for a, b in links}
    per_patch = {
        "susceptible": non_negative(1500),
        "infected": non_negative([1] + [0] * (network.size - 1)),  # type: ignore[arg-type]
        "beta": non_negative(0.001),
        "removal": probability(0.44),
        "cost_prevalence": non_negative(1),
        "cost_return": non_negative(0.2),
        "cost_leave": non_negative(0.2),
    }
    return PatchModel(
        network,
        step,
        {"horizon": 30, "min_travel": probability(0.001)} | {n: network.per_patch(e) for n, e in per_patch.items()},
        final=final,
        states={
            f"{name[0].upper()}_{a + 1}_{b + 1}": pick(name, a) if a == b else 0
            for name in ("susceptible", "infected")
            for a, b in groups
        },
        controls=controls,
        no_control={name: bounds[1] for name, bounds in controls.items()},
    )
