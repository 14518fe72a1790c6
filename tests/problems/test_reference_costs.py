"""Costs recomputed independently from the papers' equations."""

import numpy as np
import pytest

import hpcopt

SIR1P_BEST = [0.8, 0.8, 0.404, 0.191, 0.113, 0.067, 0.037, 0.017, 0.002] + [0] * 5
SIR2P_BEST = {
    "rho_xy": [0.001] * 22 + [0.002, 0.005, 0.008, 0.013, 0.018, 0.023, 0.027],
    "rho_yx": 0.02,
    "tau_xy": [0.03] + [0.001] * 25 + [0.007, 0.016, 0.024],
    "tau_yx": 0.02,
}
SIS2P_BEST = [0.001, 0.03, 0.95, [1] + [0.95] * 48, 0.2, [0] + [0.2] * 48]

pytestmark = pytest.mark.filterwarnings("ignore:the trajectory has negative")


@pytest.mark.parametrize(
    ("problem", "controls", "parameters", "expected"),
    [
        ("sir1p", SIR1P_BEST, {}, 144.660452399522),
        ("sir1p", 0.5, {}, 313.16074335094),
        ("sir1p", 0.25, {}, 609.36595396768),
        ("sir1p", 0, {}, 1236.5033866608878),
        ("sir2p", SIR2P_BEST, {}, 4.52338522907883),
        ("sir2p", [0.03, 0.02, 0.03, 0.02], {}, 6.20928522721946),
        ("sir2p", None, {}, 6.20928522721946),
        ("sir2p", 0.001, {}, 4.69589533313393),
        ("sis2p", SIS2P_BEST, {}, 50.2170566977095),
        ("sis2p", SIS2P_BEST, {"infected_x": 100}, 53.08062783340272),
        ("sis2p", None, {}, 62.5384621014929),
        ("sis2p", None, {"infected_x": 100}, 65.39424517395241),
        ("sirc", 0.45, {}, 0.008014185434782),
        ("sirc", 0.45, {"stage": "developed"}, 0.010018383202518),
    ],
)
def test_cost(problem, controls, parameters, expected):
    tolerance = 3e-6 if problem == "sirc" else 1e-12
    assert hpcopt.cost(problem, controls, **parameters) == pytest.approx(expected, rel=tolerance, abs=0)


@pytest.mark.parametrize(
    ("stage", "control", "expected"),
    [
        ("start", 0, 0.0112943176114),
        ("developed", 0, 0.0111485113339),
        ("start", 0.45, 0.008014185434782),
        ("developed", 0.45, 0.010018383202518),
    ],
)
def test_sirc_converges(stage, control, expected):
    assert hpcopt.cost("sirc", control, stage=stage) == pytest.approx(expected, rel=3e-6)
    # The references are good to nine digits: scipy's DOP853 at rtol=1e-13 differs from the third by 2.6e-10, as we do.
    assert hpcopt.cost("sirc", control, stage=stage, substeps=2000) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("problem", "parameters", "expected", "tolerance"),
    [
        ("sir1p", {"resolution": 0}, 144.6604439581, 1e-10),
        ("sir1p", {"horizon": 10}, 104.70555387427751, 1e-12),
        ("sir2p", {"resolution": 0}, 4.5233851559, 1e-9),
        ("sir2p", {"horizon": 15}, 2.10535483297578, 1e-12),
        ("sirc", {}, 0.003954643787, 1e-5),
        ("sirc", {"stage": "developed"}, 0.008754296261, 1e-5),
        ("sirc", {"knots": 25}, 0.003952829, 1e-5),
        ("sirc", {"knots": 25, "stage": "developed"}, 0.008743345, 1e-5),
    ],
)
def test_optimum(problem, parameters, expected, tolerance):
    assert hpcopt.solve(problem, "lbfgs", **parameters).cost == pytest.approx(expected, rel=tolerance, abs=0)


def test_sis2p_has_a_local_optimum():
    costs = np.array([hpcopt.solve("sis2p", "lbfgs", run=run).cost for run in range(24)])
    assert np.isclose(costs, 50.44287271913592, rtol=1e-12, atol=0).any()
    assert costs.min() == pytest.approx(50.2170566977095, rel=1e-12)


def test_two_of_n_patches_give_the_two_patch_costs():
    sir = {"susceptible": [1500, 1000], "travel": [[0, 0.03], [0.02, 0]]}
    assert hpcopt.cost("sirnp", list(SIR2P_BEST.values()), **sir) == pytest.approx(4.52338522907883, rel=1e-12)
    assert hpcopt.cost("sirnp", **sir) == pytest.approx(6.20928522721946, rel=1e-12)
    assert hpcopt.cost("sisnp", SIS2P_BEST) == pytest.approx(50.2170566977095, rel=1e-12)
    assert hpcopt.cost("sisnp", infected=[100, 0]) == pytest.approx(65.39424517395241, rel=1e-12)


def test_patches_conserve_people_and_spread_along_links_only():
    chain = [[0, 0.02, 0], [0.01, 0, 0.03], [0, 0.02, 0]]
    sis = hpcopt.trajectory("sisnp", travel=chain, susceptible=[900, 500, 300], beta=[1.9, 1.2, 1.5])
    np.testing.assert_allclose(sis.sum("state"), 1710, rtol=1e-13)
    assert list(sis.sel(state="I_3")[:3] > 0) == [False, False, True]
    sir = hpcopt.trajectory("sirnp", travel=chain, removal=0, beta=1e-4)
    np.testing.assert_allclose(sir.sum("state"), 4501, rtol=1e-13)
    assert "I_1_3" not in sir.state


def test_a_patch_without_links_adds_its_own_cost():
    apart = [[0, 0.03, 0], [0.03, 0, 0], [0, 0, 0]]
    both = hpcopt.cost("sisnp", travel=apart, infected=[10, 0, 10])
    pair = hpcopt.cost("sisnp", infected=[10, 10]) / 2  # two equal patches behave as one alone
    assert both == pytest.approx(62.5384621014929 + pair, rel=1e-12)


def test_negative_compartments_are_warned_of():
    with pytest.warns(UserWarning, match="negative values of S"):
        states = hpcopt.trajectory("sir1p")
    assert states.sel(time=1).values.tolist() == pytest.approx([90, 14.95, 0])
