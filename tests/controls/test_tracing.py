"""What a traced function computes, and its derivative, against the same function on numbers."""

import math

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels import maths
from hpcopt.models.building import symbol_array
from hpcopt.system.derivatives import adjoint
from hpcopt.system.graph import SEEDS, STATES, Untraceable, apply
from hpcopt.system.tracing.paths import taking_symbols, trace

MATRIX, SERIES = np.arange(16.0).reshape(4, 4) / 7, np.array([3.0, 1, 4, 1, 5, 9, 2, 6])


def traced(function):
    copy = taking_symbols(function)
    return trace(lambda inputs: np.asarray(copy(symbol_array(inputs(STATES, 4)))).flat)


def run(program, inputs):
    values = []
    with np.errstate(all="ignore"):
        for operation, operands, detail in program.nodes:
            given = [values[operand] for operand in operands]
            if operation == "element":
                values.append(np.frombuffer(detail[0])[int(np.clip(given[0], 0, detail[3] - 1))])
            elif operands:
                values.append(given[1 if given[0] else 2] if operation == "where" else apply(operation, *given) * 1.0)
            else:
                values.append(inputs[detail[0]][detail[1]] if operation == "input" else float.fromhex(detail))
    return np.array([values[output] for output in program.outputs])


def filled(x):
    out = np.zeros(4, dtype=float)
    for group in range(1, 4):
        out[group] += x[group - 1] if x[group] > 1 else -1
    out[:2] *= x[0]
    return out


def branching(x):
    if x[0] > 1 and not x[1] > 1:
        return math.sqrt(x[0] - 1)
    return x[2] / x[3] if isinstance(1.0, float) and x[0] > 1 else max(x[0], x[1], 0.7)


STYLES = {
    "matrices": lambda x: [*(MATRIX @ x), *(x @ MATRIX), *np.dot(MATRIX.T, x), x.dot(x), *np.outer(x, x).sum(axis=0)],
    "einsum": lambda x: np.einsum("ab,b->a", MATRIX, x),
    "reductions": lambda x: [x.sum(), np.prod(x), x.mean(), x.max(), np.min(x), sum(x), min(x), np.linalg.norm(x)],
    "shapes": lambda x: np.concatenate(
        [x[::-1], np.roll(x, 1), np.diff(x), np.cumsum(x), [x[0]], x.reshape(2, 2).T[0]]
    ),
    "choices": lambda x: [
        *np.where(x > 1, x, -x),
        *np.maximum(x, 1),
        *np.clip(x, 0.5, 1.5),
        *x.clip(max=1),
        *abs(x - 1),
    ],
    "truths": lambda x: [*((x > 1) & ~(x > 1.5)) * x, (x > 1).any(), np.all(x > 0.2), *(x >= 1).astype(float)],
    "functions": lambda x: [*np.exp(x), *np.tanh(x), np.sin(x[0]), math.cos(x[1]), math.log(x[2], 10), *np.log1p(x)],
    "library": lambda x: [*scipy.special.expit(x), math.erf(x[0]), math.atan(x[1]), *np.expm1(x), math.hypot(x[0], 2)],
    "powers": lambda x: [*x**2, x[0] ** -3, x[1] ** 0.8, 2 ** x[2], x[0] ** x[1], x[3] ** 0.5, math.pow(x[0], 1.5)],
    "whole numbers": lambda x: [x[0] % 0.3, -x[1] % 0.7, x[2] // 0.3, int(3 * x[0]), math.floor(x[1]), round(x[2])],
    "indices": lambda x: [SERIES[int(3 * x[0])], SERIES[-int(x[1]) - 1], *MATRIX[int(x[2])], x[int(x[3])]],
    "interp": lambda x: [*np.interp(4 * x - 1, np.arange(8), SERIES), np.interp(x[0], [0.3, 0.5, 1.2, 1.6], x, left=7)],
    "period": lambda x: np.interp(9 * x - 5, [1, 2, 4], [0, 3, 1], period=5),
    "arrays of its own": lambda x: np.maximum(np.array([x[0], 2 * x[1]], dtype=float), 1) + np.ones(2) * x[3],
    "filled": filled,
    "branching": branching,
}


def assert_right(function, x):
    program = traced(function)
    expected = np.ravel(np.array(function(x.copy()), float))
    np.testing.assert_allclose(run(program, {STATES: x}), [*expected, 0], rtol=1e-12, atol=1e-12)
    seeds, nudges = np.linspace(1, 2, len(expected)), 1e-6 * np.eye(4)
    gradient = run(adjoint(program, [(STATES, k) for k in range(4)]), {STATES: x, SEEDS: seeds})
    above, below = (np.array([np.ravel(function(x + side * one)) for one in nudges], float) @ seeds for side in (1, -1))
    np.testing.assert_allclose(gradient, (above - below) / 2e-6, rtol=1e-5, atol=1e-6 * (1 + abs(expected).max()))


@pytest.mark.parametrize("style", STYLES)
def test_numpy_as_people_write_it(style):
    for x in np.random.default_rng(3).uniform(0.1, 2, (8, 4)):
        assert_right(STYLES[style], x)


SMOOTH = ["({} + {})", "({} - {})", "({} * {})", "({} / (1 + {} ** 2))", "np.sin({} - {})", "np.tanh({} * {})"]
ROUGH = ["np.log(1 + abs({}) + np.exp(np.cos({})))", "(2 + np.sin({})) ** np.tanh({})", "max({}, 0.37 + {})"]
ROUGH += ["(np.sqrt(a) if (a := {} - 0.61) > 0 else {})"]
EXPRESSIONS = st.recursive(
    st.sampled_from(["x[0]", "x[1]", "x[2]", "x[3]", "0.3", "(MATRIX @ x)[1]"]),
    lambda parts: st.builds(str.format, st.sampled_from(SMOOTH + ROUGH), parts, parts),
    max_leaves=8,
)


@given(EXPRESSIONS, st.integers(0, 1000))
def test_any_expression_and_its_gradient(expression, seed):
    function = eval(f"lambda x: x[0] * {expression}", {"np": np, "MATRIX": MATRIX, "__name__": "model"})
    assert_right(function, np.random.default_rng(seed).uniform(0.1, 2, 4))


def test_an_index_out_of_range_is_flagged_only_where_it_is_used():
    program = traced(lambda x: SERIES[int(x[0])] if x[1] > 0 else 0)
    assert [run(program, {STATES: x})[-1] for x in ([7, 1], [8, 1], [-8, 1], [-9, 1], [8, -1])] == [0, 1, 0, 1, 0]


def looping(x):
    while x[0] > 1:
        x = x / 2
    return x


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (looping, "ways through"),
        (lambda x: x[x > 1], "mask"),
        (lambda x: np.sort(x), "sort"),
        (lambda x: math.gamma(x[0]), "plain number"),
        (lambda x: (1, 2, 3)[int(x[0])], "index"),
        (lambda x: x * np.random.normal(), "random"),
        (lambda x: np.ones((200, 200)) * 1.5 @ np.cumsum(np.tile(x, 50)) * np.arange(200) @ np.eye(200), "limit"),
    ],
)
def test_what_cannot_be_traced_says_why(function, reason):
    with pytest.raises(Untraceable, match=reason):
        traced(function)


@kernel
def elementary(x, y):
    found = np.empty((4, len(x)))
    for at in range(len(x)):
        found[0, at], found[1, at], found[2, at] = maths.sin(x[at]), maths.cos(x[at]), maths.tanh(x[at])
        found[3, at] = maths.power(x[at], y[at])
    return found


def test_elementary_functions_are_as_exact_as_stated():
    rng = np.random.default_rng(4)
    x = np.concatenate([rng.normal(0, size, 20_000) for size in (1e-8, 1, 100, 1e9)] + [np.pi / 2 * np.arange(-99, 99)])
    y = rng.uniform(-3, 3, len(x))
    for ours, function, most in zip(elementary(x, y), (math.sin, math.cos, math.tanh), (2, 2, 4), strict=False):
        np.testing.assert_array_max_ulp(ours, np.array(list(map(function, x))), most)
    x = np.abs(x[x != 0])
    exact = x ** y[: len(x)]
    assert (np.abs(elementary(x, y)[3] / exact - 1) <= 4.5e-16).all()


def test_elementary_functions_at_the_edges():
    x, y = np.reshape(np.meshgrid([0, 1, -1, -2, 2, np.inf, np.nan], [0, 3, -2, 0.5, -0.5, np.nan]), (2, -1))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(elementary(x, y), [np.sin(x), np.cos(x), np.tanh(x), x**y], rtol=1e-15)
