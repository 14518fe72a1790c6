"""Random functions as a modeller might write them, and their values by numpy and by compiled code.

Each takes the vectors x and y, the plain floats a and b, and the whole numbers n and k.
"""

import math
import random
import re
import warnings

import numpy as np

from hpcopt.kernels.memory import VECTOR, raw
from hpcopt.kernels.vectors import Vectors
from hpcopt.models.building import symbol_array
from hpcopt.system.graph import STATES, Node, Program, Untraceable
from hpcopt.system.lowering import kernel_for, run
from hpcopt.system.tracing.paths import taking_symbols, trace
from hpcopt.system.tracing.symbols import typed

CONSTANTS = {
    "COUNTS": np.array([3, 0, -2]),
    "SMALL": np.array([200, 3, 100], np.uint8),
    "MASK": np.array([True, False, True]),
    "WEIGHTS": np.array([0.5, -1.5, 2]),
    "LINKS": np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1]], bool),
}
# {V} is a vector of any type, {M} a mask, {S} a single number of any type and {T} a truth.
LEAVES = {
    "V": ["x", "y", "x", "y", "u", "v", "COUNTS", "SMALL", "WEIGHTS"],
    "M": ["(x > 0.5)", "(y <= x)", "(x != 0)", "(y > -1)", "MASK"],
    "S": ["a", "b", "n", "k", "x[0]", "y[2]", "u[1]", "2", "3", "-1", "0.5", "2.0"],
    "T": ["(a > 0)", "(x[1] < 2)", "(n >= 2)", "(b <= a)"],
}
FORMS = {
    "V": """{M}; {M}; ({V} + {V}); ({V} - {S}); ({V} * {V}); ({S} * {V}); ({V} / 4); ({V} // divisor({V}))
        ({V} % {S}); (-{V}); ({S} // divisor({V})); ({V} ** 2); (2 ** np.clip({V}, 0, 9))
        (np.clip({V}, -4, 4) ** k); abs({V}); np.sign({V}); np.floor({V}); np.round({V}); np.round({V}, 1)
        np.maximum({V}, {S}); np.minimum({V}, {V}); np.fmax({V}, {V}); np.clip({V}, {S}, {S}); {V}.clip(0, 2)
        np.where({M}, {V}, {S}); np.where({T}, {S}, {V}); np.square({V}); np.select([{M}, {M}], [{V}, {V}], 1)
        np.divide({V}, divisor({V}), out=np.zeros(3), where={M}); np.cumsum({V}); {V}.cumprod()
        np.maximum.accumulate({V}); np.roll({V}, 1); {V}[::-1]; {V}[[2, 0, 0]]; {V}.copy()
        np.diff({V}, prepend={S}); np.append(np.diff({V}), {S}); (LINKS @ {V}); np.dot({V}, LINKS); ({V} + {M})
        np.outer({V}, {V}).sum(axis=0); np.add.outer({V}, {V}).max(axis=1); np.einsum("ab,b->a", LINKS, {V})
        np.array([{S}, {S}, {S}]); np.array([{T}, {T}, {S}]); np.sum([{V}, {V}], axis=0); np.stack([{V}, {V}])[1]
        np.concatenate([{V}[:1], [{S}], {V}[2:]]); np.full(3, {S}); np.full_like({V}, 2.5); np.zeros_like({V})
        np.asarray({V}); np.asarray({V}, dtype=float); np.array({V}); {V}.astype(float); {M}.astype(int)
        {M}.astype(np.uint8); {V}.astype(np.float32); np.fmin(np.fmax({V}, -99), 99).astype(int)
        np.heaviside({V}, 0.5); np.fmin(np.fmax({V}, -99), 99).astype(np.int8); np.fmod({V}, {V})
        np.tile({V}, 2)[2:5]; np.diag({V})[1]; np.interp({V}, [-1, 0, 0.5, 2.5], [1, 3, -2, 0])
        np.interp({V}, [0, 1, 2], WEIGHTS, left=7, right={S}); np.interp({V}, [5, 0, 2], [1, 3, -2], period=4)
        np.convolve({V}, [1, 1], "same"); np.flip({V}); np.multiply({V}, {V}, dtype=float)
        np.hstack([{S}, {V}[1:]]); np.ones(3, {V}.dtype); np.take({V}, [1, 2, 0])""",
    "M": """({V} > {S}); ({V} == {V}); ({V} <= {V}); ({M} + {M}); ({M} * {M}); ({M} & {M}); ({M} | {T}); ({M} ^ {M})
        (~{M}); ({M} + {T}); np.isnan({V}); np.isfinite({V}); np.isinf({V}); np.logical_and({V}, {V})
        {V}.astype(bool); (LINKS @ {M}); LINKS.dot({M}); np.diff({M}, append=True); np.maximum({M}, {M})
        np.where({M}, {M}, {T})""",
    "S": """{T}; {T}; ({S} + {S}); ({T} + {T}); ({S} - {S}); ({S} * {S}); ({S} / 2); ({S} // divisor({S}))
        ({S} % {S}); (-{S}); ({S} ** 2); float(2 ** -k); int(n ** k); (b ** k); int(n % 2 ** k); int(10 ** k // 10)
        abs({S}); int({S}); float({S}); round({S}); math.floor({S}); min({S}, {S}); max({S}, {S}, 1)
        ({S} if {T} else {S}); ({S} or {S}); {V}[1]; {V}[k % 3]; {V}.sum(); np.prod({V}); {V}.max(); np.min({V})
        sum({V}); max({V}); ({V} @ {V}); np.dot({V}, {V}); {V}.dot({M}); np.inner({M}, {M}); np.count_nonzero({V})
        np.sum({V}, where={M}); np.sum([{T}, {T}]); np.ptp({V}); np.max([{S}, {S}]); np.maximum({S}, {S})
        {V}[:2].mean(); np.mean([{S}, {S}]); {V}[1:].std(); np.var({V}[:2]); np.trace(np.outer({V}, {V}))
        divmod({S}, 2)[1]; np.interp({S}, [0, 1, 2], {M}); {V}.tolist()[2]; np.average({V}[:2])
        guarded_ratio({S}, {S}); guarded_root({S}); (1 if isinstance({V}[0], float) else 2); np.linalg.norm({V}[:1])
        (1 if isinstance(n, int) and isinstance(a, float) and np.isscalar({S}) else 2)""",
    "T": """({S} > {S}); ({S} == {S}); ({S} <= {S}); ({T} & {T}); ({T} | {T}); (not {S}); ({T} and {T}); {M}.any()
        np.all({V}); any({M}); math.isnan({S}); ({M} @ {M}); {M}[0]""",
}
STATEMENTS = """u = {V}; v = {V}; v = u; v = u[::-1]; v = np.asarray(u, dtype=float); u += {V}; v *= {S}; x -= {V}
    u[0] = {S}; v[1:] = {V}[:2]; u[:] = {V}; u[2] += {S}; u = np.zeros_like({V})
    np.add.at(u, [0, 0, 2], finite({V})); np.maximum(u, {V}, out=v); u[MASK] = {S}; u.fill({S})
    np.clip(u, 0, 1, out=u); u[1:] += u[:-1]; v = u.reshape(1, 3)[0]; v = u.astype(float); np.copyto(u, {V})
    u[[0, 0]] += 1; v = np.ravel(u); np.subtract(u, 1, out=u, where={M})"""
HELPERS = """
def divisor(q):
    # Compiled code does not keep the sign of a zero.
    return np.where(q == 0, abs(q), q) if isinstance(q, np.ndarray) else q or abs(q)

def finite(values):
    # np.add.at gives no warning when it makes a whole number of NaN.
    return np.fmin(np.fmax(values, 0), 99)

def guarded_ratio(p, q):
    try:
        return float(p) / float(q)
    except ZeroDivisionError:
        return 7.0

def guarded_root(p):
    try:
        return math.floor(math.sqrt(p * 16))
    except (ValueError, OverflowError):
        return -3
"""


def _choices(text):
    return [one.strip() for one in re.split(r"[;\n]", text)]


def _filled(rng, form, depth):
    def part(match):
        is_leaf = depth <= 0 or rng.random() < 0.2
        return _filled(rng, rng.choice(LEAVES[match[1]] if is_leaf else _choices(FORMS[match[1]])), depth - 1)

    return re.sub(r"\{(\w)\}", part, form)


def random_source(seed):
    rng = random.Random(seed)
    lines = [_filled(rng, rng.choice(_choices(STATEMENTS)), 1) for _ in range(rng.choice([0, 2, 4]))]
    result = _filled(rng, "[*{V}, {S}, *u, *v]", rng.choice([2, 3]))
    return "\n    ".join(["def f(x, y, a, b, n, k):", "u, v = x + 1, y.copy()", *lines, f"return {result}"])


def function_of(source):
    constants = {name: array.copy() for name, array in CONSTANTS.items()}
    for array in constants.values():
        array.flags.writeable = False
    scope = {"np": np, "math": math, "__name__": "model", **constants}
    exec(HELPERS + source, scope)
    return scope["f"]


def random_inputs(seed):
    """A row for each lane. Quarters keep the arithmetic exact, so that no rounding can tip a comparison."""
    rng = np.random.default_rng(seed)
    rows = np.column_stack([rng.integers(-10, 14, (VECTOR, 8)) / 4, rng.integers(0, 6, (VECTOR, 2))])
    for row, value in enumerate([np.nan, np.inf, -np.inf, 0]):
        rows[row, rng.choice(8, 2)] = value
    return rows


def by_numpy(function, rows):
    """For each row, None where Python raises an error or numpy says that the result is undefined."""
    found = []
    for row in rows:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                values = function(row[:3].copy(), row[3:6].copy(), *row[6:8].tolist(), *map(int, row[8:]))
                values = np.array(values, float)
            except (ArithmeticError, ValueError, TypeError):
                values = None
        is_undefined = any("in cast" in str(one.message) or one.category is DeprecationWarning for one in said)
        found.append(None if is_undefined else values)
    return found


def program_of(function):
    """None if it is refused."""
    copy = taking_symbols(function)

    def call(inputs):
        given = inputs(STATES, 10)
        return copy(symbol_array(given[:3]), symbol_array(given[3:6]), *given[6:8], *(typed(n, int) for n in given[8:]))

    try:
        return trace(call)
    except (Untraceable, Exception):
        return None


def evaluator(program):
    return lambda inputs, out: run(program, (Vectors(raw(inputs), VECTOR),), Vectors(raw(out), VECTOR), VECTOR)


def compiled_values(programs, rows):
    """All are joined and compiled once. For each, its values with a row for each lane."""
    nodes, outputs = [], []
    for program in programs:
        outputs += [len(nodes) + output for output in program.outputs]
        nodes += [Node(name, tuple(len(nodes) + one for one in given), more) for name, given, more in program.nodes]
    joined = Program(tuple(nodes), tuple(outputs))
    out = np.empty((len(outputs), VECTOR))
    kernel_for(evaluator, [joined])(np.ascontiguousarray(rows.T), out)
    return [part[:-1].T for part in np.split(out, np.cumsum([len(one.outputs) for one in programs])[:-1])]


def compare(seeds):
    """Returns how many functions were compared, the source of each that was refused, and each difference."""
    rows, cases, refused, differences = random_inputs(seeds[0]), [], [], []
    for source in map(random_source, seeds):
        expected = by_numpy(function := function_of(source), rows)
        if any(one is not None for one in expected):
            if program := program_of(function):
                cases.append((source, expected, program))
            else:
                refused.append(source)
    for (source, expected, _), found in zip(cases, compiled_values([case[2] for case in cases], rows), strict=True):
        for row, theirs, ours in zip(rows, expected, found, strict=True):
            if theirs is not None and not np.allclose(ours, theirs, rtol=1e-6, atol=1e-12, equal_nan=True):
                differences.append(f"{source}\nat {row.tolist()}\nnumpy    {theirs.tolist()}\ncompiled {ours.tolist()}")
                break
    return len(cases), refused, differences
