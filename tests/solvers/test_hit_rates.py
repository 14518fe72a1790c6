"""Hit rates and evaluation counts against those of an independent implementation."""

import numpy as np
import pytest
from many_runs import Case, keys
from scipy.stats import binomtest, fisher_exact

# The reference rates are themselves estimates. Their sample size is taken as this.
REFERENCE_RUNS = 100
RISK = 0.02


def sa(alpha, chain, max_steps=1):
    return "sa", {"alpha": alpha, "chain": chain, "max_steps": max_steps}


def ga(p_c, p_m, population, stall, max_steps):
    return "ga", {"p_c": p_c, "p_m": p_m, "population": population, "stall": stall, "max_steps": max_steps}


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "solver", "runs", "rates", "evaluations"),
    [
        ("sir1p", sa(0.97, 30), 512, [0], None),
        ("sir1p", sa(0.9885, 30), 512, [0.83], None),
        ("sir1p", sa(0.995, 30), 512, [1], None),
        ("sir1p", sa(0.9885, 100), 512, [1], 108_000),
        ("sir1p", sa(0.95, 30, 10), 512, [1], 8300),
        ("sir2p", sa(0.985, 30), 256, [0], None),
        ("sir2p", sa(0.9935, 30), 256, [0.98], None),
        ("sir2p", sa(0.9935, 100), 128, [1], 106_000),
        ("sis2p", sa(0.99, 300), 32, [0], None),
        ("sis2p", sa(0.999, 300), 32, [1], 2_200_000),
        ("sir1p", ga(0.95, 0.95, 15, 30, 1), 600, [0.97], 196_000),
        ("sir1p", ga(0.95, 0.95, 10, 20, 1), 600, [0.87], None),
        ("sir1p", ga(0.95, 0.1, 10, 20, 1), 600, [0.12], None),
        ("sir1p", ga(0.05, 0.95, 10, 20, 1), 600, [0.35], None),
        ("sir1p", ga(0.05, 0.1, 10, 20, 1), 600, [0], None),
        ("sir2p", ga(0.95, 0.55, 15, 150, 10), 200, [0.97], 58_000),
        ("sir2p", ga(0.95, 0.55, 10, 100, 10), 200, [0.98], None),
        ("sir2p", ga(0.95, 0.95, 10, 100, 10), 1000, [0.2, 0.4], None),
        ("sis2p", ga(0.95, 0.35, 15, 300, 10), 160, [0.6, 0.75], 475_000),
        ("sis2p", ga(0.95, 0.35, 10, 250, 10), 160, [0.4, 0.65], None),
        ("sis2p", ga(0.95, 0.9, 10, 250, 10), 64, [0], None),
    ],
    ids=lambda value: "-".join(map(str, [value[0], *value[1].values()])) if isinstance(value, tuple) else str(value),
)
def test_hit_rate(problem, solver, runs, rates, evaluations):
    case = Case(problem)
    outcome = case.solve(solver[0], keys(runs), **solver[1])
    hits = int(np.sum(outcome.cost <= case.problem.model.best_known[0][1] + 0.001))
    if len(rates) == 1:
        theirs = round(rates[0] * REFERENCE_RUNS)
        assert fisher_exact([[hits, runs - hits], [theirs, REFERENCE_RUNS - theirs]]).pvalue > RISK
    else:  # a range already holds the reference's own scatter
        assert binomtest(hits, runs, np.clip(hits / runs, *rates)).pvalue > RISK
    if evaluations:
        assert outcome.evaluations.mean() == pytest.approx(evaluations, rel=0.06)
