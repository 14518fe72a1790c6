"""The compiler of kernels, against Python running the very same functions."""

import ctypes
import itertools
import math
import operator
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from hpcopt.compiler import backend
from hpcopt.compiler import kernel as kernels
from hpcopt.compiler.functions import call_at, internal
from hpcopt.compiler.kernel import Callback, kernel
from hpcopt.compiler.values import CompileError
from hpcopt.kernels.maths import whole_power
from hpcopt.kernels.sorting import argmin, argsort

WHOLE = (-(2**31) - 7, -9, -8, -1, 0, 1, 2, 7, 8, 2**30 + 3)
REAL = (-math.inf, -2.5, -0.0, 0.0, 1e-300, 1.0, 3.25, math.inf, math.nan)


def whole_operators(a, b):
    divided = (a // b, a % b) if b else (0, 0)
    by_constants = a // 8, a % 8, a // -3, a % -3, a // 7, a % 7, a >> 2, a << 3
    return a + b, a - b, a * b, -a, ~a, a & b, a | b, a ^ b, abs(a), min(a, b, 3), max(a, b), *divided, *by_constants


def real_operators(a, b):
    truths = a < b, a <= b, a == b, a != b, 0 < a < b, not a, a in (1.0, b + 1), np.isnan(a), np.isfinite(a)
    return a + b, a - b, a * b, -a, abs(a), a**2, min(a, b), max(a, b), a and b, a or b, (a > 0) + (b > 0), *truths


def control_flow(a, b):
    total = count = 0  # The loops make `total` a float.
    for outer in range(a % 9, -3, -2):
        if outer == b:
            continue
        for inner in range(b % 5, outer, 1 if a > 0 else -1):
            total += outer / 4 + inner
            if total > 20:
                break
        else_taken = count
        while count < outer:
            count += 2
            if count == 6:
                return total, -else_taken
    for shift in (1, 10):
        total, count = count + shift, total
    return total, count


@pytest.mark.parametrize(
    ("function", "values"), [(whole_operators, WHOLE), (real_operators, REAL), (control_flow, WHOLE)]
)
def test_a_kernel_computes_what_python_does(function, values):
    compiled = kernel(function)
    for pair in itertools.product(values, repeat=2):
        np.testing.assert_equal(np.array(compiled(*pair), float), np.array(function(*pair), float), err_msg=str(pair))


def test_a_whole_division_by_zero_gives_zero_as_in_numpy():
    assert kernel(lambda a, b: (a // b, a % b, a / b))(5, 0) == (0, 0, math.inf)


class Table(NamedTuple):
    rows: np.ndarray
    scale: float
    is_used: bool

    @property
    def last(self):
        return self.rows[-1, -1]


def row_sums(table, records):
    sums = np.zeros(len(table.rows))
    for row in range(len(table.rows)):
        for value in table.rows[row, 1:]:
            sums[row] += table.scale * value if table.is_used else table.last
        table.rows[row, 0] = row + 2
    for record in records:
        record.count += record.flag
        record.flag = record.count > 1
    return sums, len(records)


@pytest.mark.parametrize("dtype", [float, np.int64, np.uint8, np.int16])
@pytest.mark.parametrize("view", [lambda rows: rows, np.transpose, lambda rows: rows[::2, ::-1], lambda rows: rows[:0]])
def test_arrays_and_records_are_read_and_written_in_place(dtype, view):
    for is_used in (True, False):
        found = []
        for function in (kernel(row_sums), row_sums):
            rows = (9 * np.arange(12)).reshape(4, 3).astype(dtype)
            records = np.rec.array([(1, True), (0, True), (5, False)], [("count", "i8"), ("flag", "?")])
            found.append((function(Table(view(rows), 0.5, is_used), records), rows, records.tolist()))
        np.testing.assert_equal(*found)


def test_a_call_with_other_types_is_not_read_as_the_last_one():
    first = kernel(lambda x, y: x[0] + y)
    calls = [(np.array([1.5]), 1), (np.array([3]), 1), (np.array([3]), 0.25), ((2, 7.0), True), (np.array([1.5]), 1)]
    assert [repr(first(*arguments)) for arguments in calls] == ["2.5", "4", "3.25", "3", "2.5"]
    with pytest.raises(CompileError, match="cannot compute with >i8"):
        first(np.array([3], ">i8"), 1)


@internal
def checked_root(x):
    if x < 0:
        raise IndexError("below zero")
    return np.sqrt(x), x > 4


@kernel
def roots(x):
    found = np.empty(len(x))
    for at in range(len(x)):
        found[at] = checked_root(x[at])[0] + checked_root(x[at] + 1)[1]
    return found


def test_exceptions_pass_through_internal_functions_and_callbacks():
    assert roots(np.array([1.0, 4.0])).tolist() == [1, 3]
    with pytest.raises(IndexError, match="below zero"):
        roots(np.array([1.0, -4.0]))
    calling, callback = kernel(call_at), Callback(lambda n: 1 // n, ctypes.c_int64)
    calling(callback.address, 1)
    with pytest.raises(ZeroDivisionError):
        calling(callback.address, 0)
    with pytest.raises(MemoryError):
        kernel(lambda size: len(np.zeros(size)))(2**58)


AFTER_NUMBA = """
import numpy as np
from hpcopt.compiler.kernel import kernel
kernel(lambda x: x + 1)(1)
import numba
numba.njit(lambda x: x + 1)(1)
try:
    kernel(lambda size: len(np.zeros(size)))(2**58)
except MemoryError:
    print("raised")
"""


def test_exceptions_are_raised_when_numba_starts_after_the_first_kernel(tmp_path):
    (script := tmp_path / "late.py").write_text(AFTER_NUMBA)
    assert subprocess.run([sys.executable, script], capture_output=True, text=True, check=False).stdout == "raised\n"


def conflicting(x):
    value = x if x > 0 else 0
    if x > 1:
        value = (x, x)
    return value


def listing(x):
    return [x]


@pytest.mark.parametrize(("function", "message"), [(conflicting, "value is not bound"), (listing, r"cannot use \[x\]")])
def test_what_a_kernel_cannot_use_is_refused_with_its_line(function, message):
    with pytest.raises(CompileError, match=message) as caught:
        kernel(function)(1)
    assert f"{function.__name__}, {__file__}:" in caught.value.__notes__[0]


def test_the_sort_orders_ties_as_the_one_that_stored_runs_had():
    compiled = kernel(lambda costs: (argsort(costs), argmin(costs)))
    stored, rng = numba.njit(lambda costs: np.argsort(costs)), np.random.default_rng(0)
    for size, kinds in itertools.product((1, 2, 15, 16, 17, 40, 300, 5000), (1, 3, 50, 10**9)):
        costs = rng.integers(kinds, size=size).astype(float)
        order, lowest = compiled(costs := np.where(costs == 2, np.inf, costs))
        assert (order.tolist(), lowest) == (stored(costs).tolist(), costs.argmin())


def test_whole_powers_are_near_the_true_ones():
    compiled = kernel(whole_power)
    for exponent in (0, 1, 2, 37, 2**16, 2**16 + 1):
        assert compiled(0.9999, exponent) == pytest.approx(operator.pow(0.9999, exponent), rel=1e-11)


@pytest.mark.parametrize("damage", [None, "inner missing", "outer cut short"])
def test_a_cached_kernel_is_loaded_with_those_that_it_calls_or_else_compiled(tmp_path, monkeypatch, damage):
    def build():
        inner = kernel(lambda x: x + 1, str(tmp_path))
        return inner, kernel(lambda x: 2 * inner(x), str(tmp_path))

    monkeypatch.setenv("HPCOPT_CACHE", str(tmp_path))
    inner, outer = build()
    assert outer(1) == 4
    files = {name: tmp_path / f"{one.symbol(kernels.INT)}.kernel" for name, one in (("inner", inner), ("outer", outer))}
    if damage == "inner missing":
        files["inner"].unlink()
    elif damage:
        files["outer"].write_bytes(files["outer"].read_bytes()[:-9])
    # From here on, the process is as one that has loaded neither.
    loaded = {symbol: one for symbol, one in kernels._loaded.items() if symbol not in [f.stem for f in files.values()]}
    compiled, machine_code = [], backend.machine_code
    monkeypatch.setattr(kernels, "_loaded", loaded)
    monkeypatch.setattr(backend, "machine_code", lambda text: compiled.append(text) or machine_code(text))
    assert build()[1](2) == 6
    assert len(compiled) == {None: 0, "inner missing": 2, "outer cut short": 1}[damage]
