import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hpcopt import Objectives, solve
from hpcopt.errors import InputError
from hpcopt.solvers.wasfga.directions import directions, weights
from hpcopt.solvers.wasfga.selection import distances, non_dominated, survivors


def solve_front(problem, **settings):
    return solve(problem, "wasfga", **settings)


def zdt(x, p):
    g = 1 + 9 * np.mean(x[1:])
    return x[0], g * (1 - math.sqrt(x[0] / g) - p.ripple * x[0] / g * math.sin(10 * math.pi * x[0]))


def dtlz2(x):
    radius, a, b = 1 + np.sum((x[2:] - 0.5) ** 2), x[0] * math.pi / 2, x[1] * math.pi / 2
    return [radius * math.cos(a) * math.cos(b), radius * math.cos(a) * math.sin(b), radius * math.sin(a)]


ZDT, DTLZ2 = Objectives(zdt, [(0, 1)] * 30, parameters={"ripple": 0}), Objectives(dtlz2, [(0, 1)] * 12)
SHORT_ZDT = Objectives(zdt, [(0, 1)] * 10, parameters={"ripple": 0})


def true_front(name):
    if name == "dtlz2":
        points = np.abs(np.random.default_rng(1).normal(size=(20_000, 3)))
        return points / np.linalg.norm(points, axis=1, keepdims=True)
    f1 = np.linspace(0, 1, 20_000)
    f2 = 1 - np.sqrt(f1) - (name == "zdt3") * f1 * np.sin(10 * np.pi * f1)
    return np.column_stack([f1, f2])[f2 == np.minimum.accumulate(f2)]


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
    name, reference, achievable, variation, scaling
):
    problem, own = (DTLZ2, {}) if name == "dtlz2" else (ZDT, {"ripple": int(name == "zdt3")})
    if variation == "de" and problem is ZDT:  # it moves all variables at once, which is slow with 30 unrelated ones
        problem = SHORT_ZDT
    found = solve_front(
        problem, generations=1000, reference_point=reference, variation=variation, scaling=scaling, **own
    ).objectives
    side, truth = 1 if achievable else -1, true_front(name)
    wanted = truth[(side * (truth - reference) <= 0).all(axis=1)]
    near, covering = (0.02, 0.05) if name == "dtlz2" else (0.005, 0.01)
    assert len(found) >= 50
    assert (side * (found - reference) <= 0).all()
    assert cdist(found, truth).min(axis=1).mean() < near
    assert cdist(wanted, found).min(axis=1).mean() < covering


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
        (lambda: Objectives(zdt, [(1, 0)]), "bounds"),
        (lambda: Objectives(zdt, [(0, math.inf)]), "bounds"),
        (lambda: Objectives(zdt, []), "bounds"),
        (lambda: Objectives(zdt, [(0, 1)], objectives=["a", "a"]), "all different"),
        (lambda: Objectives(zdt, [(0, 1)], objectives="ab"), "expected names"),
        (lambda: solve_front(Objectives(lambda x: x[0], [(0, 1)])), "must return a tuple"),
        (lambda: solve_front(Objectives(lambda x: (x[0], x[5]), [(0, 1)])), "IndexError"),
        (lambda: solve_front(Objectives(dtlz2, [(0, 1)] * 3, ["a", "b"])), "returns 3 numbers"),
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
