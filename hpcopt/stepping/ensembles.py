"""Sweeps one candidate under many draws of the parameters, with a draw in each lane."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.arguments import packed
from hpcopt.compiler.functions import call_at
from hpcopt.compiler.kernel import kernel
from hpcopt.compiler.values import FLOATS, INT, type_of
from hpcopt.kernels.memory import VECTOR, aligned, offset, raw
from hpcopt.kernels.reductions import summed
from hpcopt.kernels.vectors import Vectors, fill, where
from hpcopt.stepping.adjoint import Sweeps
from hpcopt.stepping.fixed import TO_THE_END

_MOST_TAPE_ROWS = 1_000_000  # Beyond 64 MB, the draws share one tape, and a gradient sweeps forwards again.


class DrawLanes(NamedTuple):
    """Draws in vectors, and the room in which their sweeps work."""

    forward: int  # These two are the addresses of a model's own sweeps.
    adjoint: int
    numbers: np.ndarray
    vectors: int
    held: int  # So many vectors come first, and only their constraints count.
    owned: int
    size: int
    limits: int  # The constraints of one draw have so many values.
    tape_stride: int
    own: np.ndarray
    shares: np.ndarray  # Each draw has this share in the cost.
    x: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    gradient: np.ndarray
    tape: np.ndarray


def whole_vectors_of(rows: np.ndarray) -> np.ndarray:
    """Repeat the last row until the rows fill whole vectors."""
    return np.concatenate([rows, rows[-1:].repeat(-len(rows) % VECTOR, axis=0)])


def in_lanes(one: Sweeps, size: int, limits: int, own: np.ndarray, held: int = 0, is_taped: bool = False) -> DrawLanes:
    """`own` has a row for each draw. The first `held` fill whole vectors, and the others share the cost equally."""
    padded, count = whole_vectors_of(own), len(own) - held
    vectors, owned = len(padded) // VECTOR, own.shape[1]
    stride = one.tape_rows * VECTOR if is_taped and vectors * one.tape_rows <= _MOST_TAPE_ROWS else 0
    lanes, shares = aligned(padded.size), aligned(len(padded))
    lanes[:], shares[held : len(own)] = padded.reshape(vectors, VECTOR, owned).transpose(0, 2, 1).ravel(), 1 / count
    x, values, weights, gradient = (aligned(rows * VECTOR) for rows in (size, 1 + limits, 1 + limits, size))
    tape = aligned(max(vectors * stride, one.tape_rows * VECTOR))
    sizes = vectors, held // VECTOR, owned, size, limits, stride
    return DrawLanes(one.forward, one.adjoint, one.numbers, *sizes, lanes, shares, x, values, weights, gradient, tape)


def _sweep_vector(lanes: DrawLanes, vector: int) -> None:
    own, tape = offset(lanes.own, vector * lanes.owned * VECTOR), offset(lanes.tape, vector * lanes.tape_stride)
    call_at(lanes.forward, lanes.x, own, lanes.numbers, lanes.values, tape, 0, TO_THE_END, VECTOR)


def _share_out(lanes: DrawLanes, x: Any, stride: int) -> None:
    for entry in range(lanes.size):
        Vectors(lanes.x, VECTOR)[entry] = x[entry * stride]


@kernel
def outcomes(given: DrawLanes, candidate: np.ndarray, kinds: np.ndarray, rows: int) -> np.ndarray:
    """Return each draw's cost and the highest value of each of its constraints, shaped (vector, row, lane)."""
    lanes, result = raw(given), np.empty((given.vectors, rows, VECTOR))
    values = Vectors(lanes.values, VECTOR)
    _share_out(lanes, raw(candidate), 1)
    for vector in range(lanes.vectors):
        _sweep_vector(lanes, vector)
        found = Vectors(offset(raw(result), vector * rows * VECTOR), VECTOR)
        found[0] = values[0]
        for row in range(1, rows):
            found[row] = -np.inf
        for one in range(lanes.limits):
            value, highest = values[1 + one], found[1 + kinds[one]]
            found[1 + kinds[one]] = where((value > highest) | (value != value), value, highest)
    return result


def _joined(lanes: DrawLanes, x: Any, values: Any, stride: int) -> None:
    """Write the mean cost, and then the constraints of the held draws in the order (vector, value, lane)."""
    total, count = fill(0.0), lanes.limits * VECTOR
    _share_out(lanes, x, stride)
    for vector in range(lanes.vectors):
        _sweep_vector(lanes, vector)
        if vector < lanes.held:
            for one in range(count):
                values[(1 + vector * count + one) * stride] = lanes.values[VECTOR + one]
        else:
            total = total + Vectors(lanes.shares, VECTOR)[vector] * Vectors(lanes.values, VECTOR)[0]
    values[0] = summed(total)


@kernel
def joined(given: DrawLanes, candidate: np.ndarray) -> np.ndarray:
    """Return the mean cost, and then all values of the constraints of the held draws."""
    values = np.empty(1 + given.held * given.limits * VECTOR)
    _joined(raw(given), raw(candidate), raw(values), 1)
    return values


@kernel
def _forward(x: Any, _own: Any, given: DrawLanes, values: Any, _tape: Any, _first: int, _last: int, _used: int) -> None:
    _joined(raw(given), x, values, VECTOR)


@kernel
def _adjoint(_x: Any, _own: Any, given: DrawLanes, weights: Any, _tape: Any, gradient: Any) -> None:
    lanes, count = raw(given), given.limits * VECTOR
    for entry in range(lanes.size):
        gradient[entry * VECTOR] = 0.0
    for vector in range(lanes.vectors):
        Vectors(lanes.weights, VECTOR)[0] = weights[0] * Vectors(lanes.shares, VECTOR)[vector]
        is_weighted = vector >= lanes.held
        for one in range(count if vector <= lanes.held else 0):
            weight = weights[(1 + vector * count + one) * VECTOR] if vector < lanes.held else 0.0
            lanes.weights[VECTOR + one], is_weighted = weight, is_weighted or weight != 0.0
        if is_weighted:
            if not lanes.tape_stride:
                _sweep_vector(lanes, vector)
            own, tape = offset(lanes.own, vector * lanes.owned * VECTOR), offset(lanes.tape, vector * lanes.tape_stride)
            call_at(lanes.adjoint, lanes.x, own, lanes.numbers, lanes.weights, tape, lanes.gradient)
            for entry in range(lanes.size):
                gradient[entry * VECTOR] += summed(Vectors(lanes.gradient, VECTOR)[entry])


def joined_sweeps(lanes: DrawLanes, has_kinks: bool) -> Sweeps:
    """Return the sweeps of `joined`, for one descent at a time. The caller must keep `lanes` alive."""
    kind = type_of(lanes)
    forward = _forward.address(FLOATS, FLOATS, kind, FLOATS, FLOATS, INT, INT, INT)
    adjoint = _adjoint.address(FLOATS, FLOATS, kind, FLOATS, FLOATS, FLOATS)
    return Sweeps(forward, adjoint, packed(lanes), np.empty(0), 0, has_kinks, 1)
