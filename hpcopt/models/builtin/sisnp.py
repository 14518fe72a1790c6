"""sis2p for N patches, with one travel limit per link."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.models.builtin.patches import Network, PatchModel, pick, travel_bounds
from hpcopt.parameters import non_negative, probability

MOST_PATCHES = 20


def build(given: Mapping[str, Any], folder: Path) -> PatchModel:
    network = Network(given, MOST_PATCHES)
    size, patches, links = network.size, network.patches, network.links

    def travel(counts: list[Any], rates: Any) -> list[Any]:
        moved = list(counts)
        for (a, b), rate in zip(links, rates, strict=True):
            moved[a], moved[b] = moved[a] - rate * counts[a], moved[b] + rate * counts[a]
        return moved

    def step(state: Any, control: Any, p: Any) -> Any:
        s, i = list(state[:size]), list(state[size:])
        d, tau, f = control[: len(links)], control[len(links) : -size], control[-size:]
        usual = [p.travel[a][b] for a, b in links]
        cost = sum(p.cost_travel[a] * (d[link] - usual[link]) ** 2 for link, (a, _) in enumerate(links))
        for a in patches:
            prevalence = i[a] / (s[a] + i[a])
            infected = (1 - np.exp(-p.beta[a] * (1 - f[a]) * prevalence)) * s[a] + p.persistence[a] * tau[a] * i[a]
            s[a], i[a] = p.survival[a] * (s[a] + i[a] - infected), p.survival[a] * infected
            cost += p.cost_prevalence[a] * prevalence**2
            cost += p.cost_distancing[a] * f[a] ** 2 + p.cost_treatment[a] * (1 - tau[a]) ** 2
        return (*travel(s, usual), *travel(i, d)), cost

    def final(state: Any, p: Any) -> Any:
        return sum((i / (s + i)) ** 2 for s, i in zip(state[:size], state[size:], strict=True))

    limits = {f"d_{a + 1}_{b + 1}": travel_bounds((a, b)) for a, b in links}
    treatments = {f"tau_{a + 1}": (pick("min_tau", a), 1) for a in patches}
    per_patch = {
        "susceptible": non_negative(1500),
        "infected": non_negative([10] + [0] * (size - 1)),  # type: ignore[arg-type]
        "beta": non_negative(1.94),
        "survival": probability(1),
        "persistence": probability(6 / 7),
        "min_tau": probability(0.95),
        "max_distancing": probability(0.2),
        "cost_prevalence": non_negative(1),
        "cost_distancing": non_negative(0.04),
        "cost_treatment": non_negative(0.004),
        "cost_travel": non_negative(0.0004),
    }
    return PatchModel(
        network,
        step,
        {"horizon": 50, "min_travel": probability(0.001)} | {n: network.per_patch(e) for n, e in per_patch.items()},
        final=final,
        states={f"{name[0].upper()}_{a + 1}": pick(name, a) for name in ("susceptible", "infected") for a in patches},
        controls=limits | treatments | {f"f_{a + 1}": (0, pick("max_distancing", a)) for a in patches},
        no_control={name: bounds[1] for name, bounds in (limits | treatments).items()},
    )
