"""Countries with an outbreak, side by side. A lane holds one country of one candidate; a block holds LANES of them."""

from typing import Any

from hpcopt.becodis.model import Disease, control, slope, varying_rates
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import use_widest_vectors
from hpcopt.kernels.memory import offset, read_tuple, write_tuple
from hpcopt.stepping import runge_kutta

LANES = 16  # There are few, so that a slice of a population fills them.
DISEASE_SIZE = len(Disease._fields)
# A block is a row of fields, each LANES long: the state, the varying rates at three times, then constants.
_START, _MIDDLE, _END, _BIRTH, _MORTALITY, _DISEASE = (field * LANES for field in (8, 12, 16, 20, 21, 22))
BLOCK_SIZE = _DISEASE + DISEASE_SIZE * LANES


def read_disease(pointer: Any, stride: int) -> Disease:
    return Disease(*read_tuple(pointer, stride, DISEASE_SIZE))


def lane_start(slot: int) -> int:
    """Return the place of a lane's first field. Slots number the lanes of all blocks in turn."""
    return slot // LANES * BLOCK_SIZE + slot % LANES


def _set_rates(lane: Any, first: int, p: Disease, t: float) -> None:
    write_tuple(offset(lane, first), LANES, varying_rates(p, control(p, t)))


def occupy(lane: Any, state: Any, p: Disease, birth: float, mortality: float, t: float) -> None:
    write_tuple(lane, LANES, state)
    _set_rates(lane, _END, p, t)
    write_tuple(offset(lane, _DISEASE), LANES, p)
    lane[_BIRTH], lane[_MORTALITY] = birth, mortality


def _slope(lane: Any, first: int, state: Any, length: float = 0.0, direction: Any = ()) -> Any:
    """Return the slope at a state that is first moved so far in a direction, with the varying rates from `first` on."""
    moved = tuple(state[k] + length * direction[k] for k in range(len(state))) if len(direction) else state
    rates, p = read_tuple(offset(lane, first), LANES, 4), read_disease(offset(lane, _DISEASE), LANES)
    return slope(moved, rates, p, lane[_BIRTH], lane[_MORTALITY])


@kernel
def advance(blocks: Any, used: int, t: float, step: float) -> None:
    """Take one Runge-Kutta step in the first `used` slots."""
    use_widest_vectors()
    count = (used + LANES - 1) // LANES
    # There are two short loops rather than one long one, so that the processor can overlap successive vectors.
    for number in range(count):
        for place in range(LANES):
            lane = offset(blocks, number * BLOCK_SIZE + place)
            p = read_disease(offset(lane, _DISEASE), LANES)
            write_tuple(offset(lane, _START), LANES, read_tuple(offset(lane, _END), LANES, 4))
            _set_rates(lane, _MIDDLE, p, t + step / 2)
            _set_rates(lane, _END, p, t + step)
    for number in range(count):
        for place in range(LANES):
            lane = offset(blocks, number * BLOCK_SIZE + place)
            y = read_tuple(lane, LANES, 8)
            k1 = _slope(lane, _START, y)
            k2 = _slope(lane, _MIDDLE, y, step / 2, k1)
            k3 = _slope(lane, _MIDDLE, y, step / 2, k2)
            k4 = _slope(lane, _END, y, step, k3)
            write_tuple(
                lane, LANES, tuple(y[k] + runge_kutta.change(step, k1[k], k2[k], k3[k], k4[k]) for k in range(8))
            )
