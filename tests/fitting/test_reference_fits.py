"""Public data against fits that were computed with scipy or published, each from its bounds with no guess."""

import numpy as np
import pytest

import hpcopt
from benchmarks.models.fits import FITS

REFERENCES = {
    "flu, normal": (59.66030, {"beta": (1.66923, 1.62137, 1.71888), "gamma": (0.44345, 0.41498, 0.47493)}),
    "flu, Poisson": (76.28908, {"beta": (1.68943, 1.65975, 1.71966), "gamma": (0.47612, 0.45511, 0.49807)}),
    "flu, negative binomial": (
        60.83501,
        {"beta": (1.72664, 1.64163, 1.82156), "gamma": (0.54105, 0.47014, 0.62967), "size": (11.974,)},
    ),
    "Guinea": (478.30526, {"R0": (1.50653, 1.49744, 1.51576), "k": (0.0023365,), "f": (0.73695,)}),
    "Sierra Leone": (
        274.40743,
        {"R0": (2.53410, 2.40654, 2.66720), "k": (0.0097352,), "f": (0.48365,), "lead": (34.00,)},
    ),
    "pinene": (
        46.69362,
        {"k1": (5.92585e-5,), "k2": (2.96340e-5,), "k3": (2.04728e-5,), "k4": (27.4468e-5,), "k5": (3.99795e-5,)},
    ),
}


def fitted(name, folder, **more):
    model, table = FITS[name]
    return hpcopt.fit(model, **table | {"data": folder / table["data"]} | more)


@pytest.mark.parametrize("name", REFERENCES)
def test_the_cost_estimates_and_intervals(name, data_folder):
    found, (cost, parameters) = fitted(name, data_folder), REFERENCES[name]
    assert found.cost == pytest.approx(cost, abs=0.001)
    for parameter, expected in parameters.items():
        one = found.estimates.sel(parameter=parameter)
        np.testing.assert_allclose([one.estimate, one.lower, one.upper][: len(expected)], expected, rtol=0.001)
    assert ("times as large as its noise allows" in str(found)) == (name in ("flu, Poisson", "Guinea", "Sierra Leone"))


def test_the_stiff_one(data_folder):
    found = fitted("Boehm", data_folder, starts=64, bootstrap=0)
    assert found.cost == pytest.approx(138.22198, abs=0.01)
    assert found.values["ph"] == pytest.approx(15766.5, rel=0.01)
    assert found.estimates.upper.sel(parameter="io") == np.inf
    assert "eh is at its lower bound" in str(found)


@pytest.mark.long
def test_the_hard_one(data_folder):
    """Its optimum is a ridge so narrow that some profiles cannot follow it. Those must not end at the estimate."""
    found = fitted("Crauste", data_folder, starts=256, bootstrap=0)
    assert found.cost < 190.457 + 1.92
    published = {"dEL": 0.5179, "dLM": 0.02258, "mEE": 3.914e-5, "mLL": 8.115e-6, "mPL": 3.634e-5, "rE": 0.5074}
    ends, values = found.estimates.sel(parameter=list(published)), list(published.values())
    assert not ((ends.lower > values) | (ends.upper < values)).any()
