"""Profile intervals of derived quantities, against those of the same quantities as parameters. Data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from fitting.quick_fits import quick_fit
from fitting.shapes import warnings_of
from scipy import special

import hpcopt

T = np.arange(1.0, 9)
DATA = pd.DataFrame({"t": T, "y": [14, 6, 9, 2, 5, 3, 0, 2]})
SEEN = {"y": {"of": "y", "noise": "negative_binomial", "size": 5}}


def rows(found, name):
    return found.estimates.sel(parameter=name)[["estimate", "lower", "upper", "standard_error"]].to_dataarray().values


def decay(derived, start="a"):
    parameters = {"a": 10, "k": 0.1, "area": 50, "b": 1}
    parameters = {name: value for name, value in parameters.items() if name not in derived}
    return hpcopt.ContinuousModel(
        lambda y, p: (-p.k * y[0],), states={"y": start}, parameters=parameters, derived=derived
    )


def test_functions_of_one_parameter_and_of_two_whatever_the_seed(tmp_path):
    derived = {
        "copy": lambda p: p.k,
        "tiny": lambda p: 1e-30 * np.exp(-20 * p.k),
        "radius": lambda p: max(abs(np.linalg.eigvals([[0, p.k], [p.k, 0]]))),
        "chance": lambda p: special.ndtr(5 * p.k),
        "area": lambda p: p.a / p.k,
        "fixed": lambda p: 2 * p.b,
    }
    free = {"a": (0.1, 200), "k": (0.001, 3)}
    found = quick_fit(decay(derived), DATA, free, SEEN, bootstrap=40)
    k = rows(found, "k")
    for name in ("copy", "radius"):
        np.testing.assert_allclose(rows(found, name), k, rtol=1e-3)
    np.testing.assert_allclose(np.log(1e30 * rows(found, "tiny")[[0, 2, 1]]) / -20, k[:3], rtol=1e-3)
    np.testing.assert_allclose(special.ndtri(rows(found, "chance")[:3]) / 5, k[:3], rtol=1e-3)
    np.testing.assert_equal(rows(found, "fixed"), [2, 2, 2, 0])
    other = quick_fit(decay({}, lambda p: p.area * p.k), DATA, {"area": (1, 900), "k": (0.001, 3)}, SEEN)
    np.testing.assert_allclose(rows(found, "area"), rows(other, "area"), rtol=2e-3)
    assert not warnings_of(found)
    again = hpcopt.fit(decay(derived), DATA, time="t", free=free, observe=SEEN, seed=2, starts=4, bootstrap=40)
    np.testing.assert_allclose(again.estimates.upper, found.estimates.upper, rtol=1e-3)


def test_a_product_that_is_determined_though_its_factors_are_not():
    model = decay({"product": lambda p: p.a * p.b, "ratio": lambda p: p.a / p.b}, lambda p: p.a * p.b)
    found = quick_fit(model, DATA, {"a": (0.1, 200), "b": (0.1, 20), "k": (0.001, 3)}, SEEN)
    plain = quick_fit(decay({}), DATA, {"a": (0.1, 200), "k": (0.001, 3)}, SEEN)
    np.testing.assert_allclose(rows(found, "product")[:3], rows(plain, "a")[:3], rtol=3e-3)
    assert rows(found, "ratio")[2] == np.inf
    assert "the data do not determine ratio" in str(found)


def test_an_interval_ends_at_a_quantitys_own_extreme_and_is_open_at_a_bound():
    derived = {"square": lambda p: (p.k - 0.3) ** 2, "copy": lambda p: p.k, "floor": lambda p: np.floor(20 * p.k)}
    found = quick_fit(decay(derived), DATA, {"a": (0.1, 200), "k": (0.001, 0.45)}, SEEN, bootstrap=100)
    (_, low, high, _), square = rows(found, "k"), rows(found, "square")
    assert high == rows(found, "copy")[2] == np.inf
    assert square[1] == pytest.approx(0, abs=1e-5)
    assert low < 0.3
    assert rows(found, "floor")[1] < rows(found, "floor")[0] < rows(found, "floor")[2]
    assert "an end of the interval for floor, so the bootstrap gives it instead" in str(found)
