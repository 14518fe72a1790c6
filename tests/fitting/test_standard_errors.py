"""Standard errors against the exact Hessian's, for every kind of noise and on NIST's regressions."""

import numpy as np
import pandas as pd
import pytest
from fitting.nist import CURVES, Regression
from fitting.quick_fits import quick_fit
from fitting.shapes import MODEL, TIMES, table
from scipy import stats

import hpcopt

DENSITIES = {
    "normal": lambda y, m, s: stats.norm.logpdf(y, m, s),
    "lognormal": lambda y, m, s: stats.lognorm.logpdf(y, s, scale=m),
    "poisson": lambda y, m, s: stats.poisson.logpmf(y, m),
    "negative_binomial": lambda y, m, s: stats.nbinom.logpmf(y, s, s / (s + m)),
}
FINER_THAN_THE_INTEGRATOR = ("Lanczos1", "Lanczos2")


@pytest.mark.parametrize(
    ("noise", "sd"), [*((noise, None) for noise in DENSITIES), ("normal", "b"), ("lognormal", "c")]
)
def test_errors_come_from_the_observed_information(noise, sd):
    """The synthetic data miss the curve, so that the expected information would not do. `c` is also in the curve."""
    counts = np.random.default_rng(2).poisson(60 * np.exp(-TIMES / 2) + 4 + 12 * (np.arange(24) % 3 == 0))
    free = {"a": hpcopt.Range(1, 1000, scale="log"), "c": (0.01, 10)} | ({"b": (0.1, 100)} if sd == "b" else {})
    observe = {"y": {"of": "rate", "noise": noise} | ({"sd": sd} if sd else {})}
    values, *_, errors = table(
        quick_fit(MODEL, pd.DataFrame({"t": TIMES, "y": counts}), free, observe, intervals="none")
    )

    def cost(x):
        return -DENSITIES[noise](counts, x[0] / (1 + x[1] * TIMES), x[-1]).sum()

    steps = np.diag(1e-4 * values)
    hessian = [
        [sum(i * j * cost(values + i * one + j * other) for i in (-1, 1) for j in (-1, 1)) / 4 for other in steps]
        for one in steps
    ]
    np.testing.assert_allclose(errors, 1e-4 * values * np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3)


def ranges_around(values, low, high, scale="linear"):
    return [hpcopt.Range(*sorted((low * v, high * v)), scale=scale if v > 0 else "linear") for v in values]


def assert_exact(regression, found):
    estimates, *_, errors = table(found)[:, :-1]
    np.testing.assert_allclose(errors, exact := regression.exact_errors(), rtol=0.005)
    assert (np.abs(estimates - regression.certified) < 0.01 * exact).all()


@pytest.mark.long
@pytest.mark.parametrize("name", CURVES)
def test_nist(name, data_folder):
    """Each regression takes one kind of bounds, and the two worst conditioned take all."""
    regression, kinds = Regression.read(data_folder, name), [(-1e6, 1e6), (0.01, 100, "log"), (0.999, 1.002)]
    guess = {f"b{number}": 1.001 * value for number, value in enumerate(regression.certified.tolist(), 1)}
    for kind in kinds if name in ("Bennett5", "MGH10") else [kinds[list(CURVES).index(name) % 3]]:
        keys = {"ranges": ranges_around(regression.certified, *kind), "guess": guess, "starts": 1, "intervals": "none"}
        found = regression.fit(**keys)
        if name in FINER_THAN_THE_INTEGRATOR:
            assert np.isnan(table(found)[3]).all()
            assert "gives no standard errors. If the data have finer noise, lower problem.rtol" in str(found)
        else:
            assert_exact(regression, found)
        if name == "Lanczos2":
            assert_exact(regression, regression.fit(rtol=1e-10, **keys))


@pytest.mark.long
def test_most_starts_follow_a_narrow_curved_valley_to_its_end(data_folder):
    regression = Regression.read(data_folder, "Bennett5")
    found = regression.fit([(-5000, -1000), (20, 80), (0.5, 1.5)], starts=32, intervals="none")
    assert_exact(regression, found)
    assert found.estimates.agreeing > 16
