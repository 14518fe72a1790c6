"""Small generated models, edited step by step: compiled and interpreted costs agree after every edit."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcopt

NUMBERS = st.sampled_from([0.5, 2.0, -1.5, 3.0, 0.25])
FORMS = ["({} + {})", "({} - {})", "({} * {})", "max({}, {})", "({} if a > b else {})", "math.exp(-abs({} * {}))"]
EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "c", "RATE", "TABLE[1]", "TABLE[int(a > b)]"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=4,
)
HELPERS = st.builds(
    "def helper({0[0]}, {0[1]}, c={1}): return {0[0]} - 2 * {0[1]} + c * {2}".format,
    st.permutations(["a", "b"]),
    NUMBERS,
    EXPRESSIONS,
)
EDITS = st.one_of(
    HELPERS,
    NUMBERS.map("RATE = {}".format),
    NUMBERS.map("TABLE[1] = {}".format),
    NUMBERS.map("helper.__defaults__ = ({},)".format),
    NUMBERS.map("shape.scale = {}".format),
    NUMBERS.map("Shape.bend = lambda self, y: self.scale * y + {}".format),
    # The same instructions, with the names of the arguments exchanged.
    st.just(
        "helper.__code__ = helper.__code__.replace(co_varnames=(*helper.__code__.co_varnames[1::-1], 'c'))",
    ),
)
MODEL = """
RATE, TABLE = 0.7, np.array([1.0, 2.0])
class Shape:
    def bend(self, y): return self.scale * y
    def cost(self, x): return self.bend(helper(a=x[0], b=x[1])) + RATE * TABLE[1]
shape = Shape()
shape.scale = 1.5
def step(state, control, p, t=0):
    return (math.tanh(helper(a=state[0], b=control[0])),), RATE * state[0] + TABLE[t % 2]
"""


@pytest.mark.long
@settings(max_examples=10)
@given(HELPERS, st.lists(EDITS, min_size=3, max_size=4), st.booleans())
def test_compiled_and_interpreted_costs_agree_after_every_edit(helper, edits, is_dynamic):
    scope, x = {"math": math, "np": np, "__name__": "notebook"}, np.array([0.3, 0.8])
    exec(f"{helper}\n{MODEL}", scope)
    vector = hpcopt.CostFunction(scope["shape"].cost, [(0, 1)] * 2)
    model = hpcopt.DiscreteModel(scope["step"], states={"s": 0.4}, controls={"u": (0, 1)}, parameters={"horizon": 3})
    for edit in ["", *edits]:
        exec(edit, scope)
        state, first = scope["step"]((0.4,), x[:1], None, 0)
        expected = first + scope["step"](state, x[1:], None, 1)[1] if is_dynamic else scope["shape"].cost(x)
        assert hpcopt.cost(model if is_dynamic else vector, x) == pytest.approx(expected, rel=1e-12, abs=1e-12)


pytestmark = pytest.mark.filterwarnings("error:.*runs interpreted")
