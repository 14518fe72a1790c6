import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks import fronts
from hpcopt import Objectives, Range, solve
from hpcopt.errors import InputError
from hpcopt.solvers.wasfga.directions import directions, weights
from hpcopt.solvers.wasfga.selection import distances, non_dominated, survivors


def solve_front(problem, **settings):
    return solve(problem, "wasfga", **settings)


ZDT = fronts.problem("zdt1")
DE_FAILURE = "variation de moves all variables at once, which is too slow for ZDT's 30 unrelated ones"


@pytest.mark.parametrize(("variation", "scaling"), [("sbx", "pool"), ("de", "pool"), ("guided", "ideal")])
@pytest.mark.parametrize(
    ("name", "reference", "achievable"),
    [
        ("zdt1", [0.6, 0.6], True),
        ("zdt1", [0.2, 0.3], False),
        ("zdt3", [0.5, 0.5], True),
        ("zdt3", [0.2, -0.2], False),
        ("dtlz2", [0.8, 0.8, 0.8], True),
        ("dtlz2", [0.3, 0.4, 0.3], False),
    ],
)
def test_the_result_covers_the_part_of_a_known_front_that_the_reference_marks(
    request, name, reference, achievable, variation, scaling
):
    if variation == "de" and name != "dtlz2":
        request.applymarker(pytest.mark.xfail(reason=DE_FAILURE, raises=AssertionError, strict=True))
    found = solve_front(
        fronts.problem(name), generations=1000, reference_point=reference, variation=variation, scaling=scaling
    ).objectives
    side, truth = 1 if achievable else -1, fronts.true_front(name)
    wanted = truth[(side * (truth - reference) <= 0).all(axis=1)]
    near, covering = (0.02, 0.05) if name == "dtlz2" else (0.005, 0.01)
    assert len(found) >= 50
    assert (side * (found - reference) <= 0).all()
    assert cdist(found, truth).min(axis=1).mean() < near
    assert cdist(wanted, found).min(axis=1).mean() < covering


# The medians that pymoo's NSGA-II reaches in benchmarks/fronts.py, at the same number of evaluations.
NSGA2 = {"zdt1": 0.0048, "zdt2": 0.0047, "zdt3": 0.0053, "zdt4": 0.0051, "dtlz2": 0.069}


@pytest.mark.parametrize("factor", [1, 1000])
@pytest.mark.parametrize("name", NSGA2)
def test_with_nothing_set_the_whole_front_is_found_in_any_units(name, factor):
    found = (solve_front(fronts.problem(name), run=run, factor=factor).objectives for run in range(3))
    assert np.median([fronts.igd(name, front, factor) for front in found]) < 2 * NSGA2[name]


def test_objectives_take_ranges():
    bounds = {"rate": Range(1e-8, 1, scale="log"), "beds": Range(1, 9, integer=True)}
    front = solve_front(Objectives(lambda x: (x[1], math.log10(x[0] / 1e-5) ** 2 - x[1]), bounds))
    assert front.variables["beds"].tolist() == list(range(1, 10))
    np.testing.assert_allclose(front.variables["rate"], 1e-5, rtol=0.02)


@pytest.mark.parametrize(("count", "size"), [(4, 2), (100, 2), (7, 3), (100, 3), (200, 10)])
def test_directions_are_positive_and_spread(count, size):
    found = directions(count, size)
    assert found.shape == (count, size)
    assert found.min() > 0
    np.testing.assert_allclose(found.sum(axis=1), 1)
    nearest = np.sort(cdist(found, found), axis=1)[:, 1]
    assert nearest.min() > 0.4 * nearest.max()
    products = weights(count, size) * found
    np.testing.assert_allclose(products / products[:, :1], 1)


def test_selection_follows_the_published_rule():
    rng = np.random.default_rng(4)
    scores, reference, vectors = rng.random((60, 4)) * [1, 50, 1, 0], np.array([0.5, 0, 2, 0]), weights(30, 4)
    terms = vectors[:, None] * (scores - reference) / np.where(np.ptp(scores, axis=0), np.ptp(scores, axis=0), 1)
    expected = []
    for achievement in terms.max(axis=2) + 0.001 * terms.sum(axis=2):
        expected.append(next(row for row in np.argsort(achievement) if row not in expected))
    assert survivors(distances(scores, reference, np.ones(4), False), vectors).tolist() == expected


def test_scores_that_are_not_finite_rank_last():
    scores = np.array([[np.nan, 0], [2, 2], [-np.inf, 0], [1, 3], [np.inf, 1], [2, 2], [3, 3]])
    chosen = survivors(distances(scores, np.zeros(2), np.ones(2), False), weights(6, 2))
    assert set(chosen[:4]) == {1, 3, 5, 6}
    assert len(set(chosen)) == 6
    assert non_dominated(scores).tolist() == [3, 1]


def test_code_that_numba_cannot_compile_gives_the_same_front_after_one_warning():
    def compiled(x):
        return x[0] * x[0] + x[1], (x[0] - 2) * (x[0] - 2), int(x[0] > 1)

    def interpreted(x):
        return x[0] * x[0] + float(Fraction(x[1])), (x[0] - 2) * (x[0] - 2), int(x[0] > 1)

    bounds, settings = {"a": (-5, 5), "fixed": (3, 3)}, {"population": 21, "generations": 20}
    expected = solve_front(Objectives(compiled, bounds), **settings)
    with pytest.warns(UserWarning, match="runs interpreted") as caught:
        found = solve_front(Objectives(interpreted, bounds), **settings)
    assert len(caught) == 1
    assert np.array_equal(found.objectives, expected.objectives)
    assert (found.parameters[:, 1] == 3).all()


def test_one_objective_and_a_region_without_values():
    front = solve_front(Objectives(lambda x: np.array([np.sqrt(x[0] - 1) + 2]), [(-3, 3)]))
    assert front.objectives.tolist() == [[pytest.approx(2, abs=0.01)]]


def test_seeds_and_runs_differ_but_repeat():
    first, again, seed, run = (
        solve_front(ZDT, generations=3, **more).objectives.tobytes() for more in ({}, {}, {"seed": 2}, {"run": 1})
    )
    assert first == again
    assert len({first, seed, run}) == 3


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Objectives(lambda x: x, [(1, 0)]), "bounds"),
        (lambda: Objectives(lambda x: x, [(0, math.inf)]), "bounds"),
        (lambda: Objectives(lambda x: x, []), "bounds"),
        (lambda: Objectives(lambda x: x, [(0, 1)], objectives=["a", "a"]), "all different"),
        (lambda: Objectives(lambda x: x, [(0, 1)], objectives="ab"), "expected names"),
        (lambda: solve_front(Objectives(lambda x: x[0], [(0, 1)])), "must return a tuple"),
        (lambda: solve_front(Objectives(lambda x: (x[0], x[5]), [(0, 1)])), "IndexError"),
        (lambda: solve_front(Objectives(lambda x: x, [(0, 1)] * 3, ["a", "b"])), "returns 3 numbers"),
        (lambda: solve_front(ZDT, reference_point=[0, 0, 0]), "a list of 2 finite numbers"),
        (lambda: solve_front(ZDT, reference_point={"f3": 1}), "f1, f2"),
        (lambda: solve_front(ZDT, generation=5), "Did you mean 'generations'"),
        (lambda: solve_front(ZDT, population=2), "at least 4"),
        (lambda: solve_front("sir1p"), "has one objective"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
