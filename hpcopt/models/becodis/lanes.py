"""Countries with an outbreak, side by side. A lane holds one country of one candidate; a block holds LANES of them."""

from typing import Any

import numpy as np
from numba import float64, types

from hpcopt.kernels.hints import use_widest_vectors
from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.memory import offset, raw, tuple_reader, tuple_writer
from hpcopt.models.becodis.model import Disease, next_state, varying_rates

LANES = 16  # few, so that a slice of a population fills them
DISEASE_SIZE = len(Disease._fields)
# A block is a row of fields, each LANES long: the state, the varying rates at three times, then constants.
_START, _MIDDLE, _END, _BIRTH, _MORTALITY, _DISEASE = (field * LANES for field in (8, 12, 16, 20, 21, 22))
BLOCK_SIZE = _DISEASE + DISEASE_SIZE * LANES

_DISEASE_TYPE = types.NamedUniTuple(float64, DISEASE_SIZE, Disease)
read_disease = tuple_reader(_DISEASE_TYPE, 1)
_disease, _state, _rates = (
    tuple_reader(kind, LANES) for kind in (_DISEASE_TYPE, types.UniTuple(float64, 8), types.UniTuple(float64, 4))
)
_write = tuple_writer(LANES)


@inlined
def lane_start(slot: int) -> int:
    """Where a lane's first field is. Slots number the lanes of all blocks in turn."""
    return slot // LANES * BLOCK_SIZE + slot % LANES


@inlined
def occupy(lane: Any, state: Any, p: Disease, birth: float, mortality: float, t: float) -> None:
    _write(lane, 0, state)
    _write(lane, _END, varying_rates(p, t))
    _write(lane, _DISEASE, p)
    lane[_BIRTH], lane[_MORTALITY] = birth, mortality


@kernel
def advance(blocks: np.ndarray, used: int, t: float, step: float) -> None:
    """One step of the first `used` slots."""
    use_widest_vectors()
    count = (used + LANES - 1) // LANES
    # Two short loops rather than one long one, so that the processor can overlap successive vectors.
    for number in range(count):
        block = offset(raw(blocks), number * BLOCK_SIZE)
        for lane in range(LANES):
            p = _disease(block, _DISEASE + lane)
            _write(block, _START + lane, _rates(block, _END + lane))
            _write(block, _MIDDLE + lane, varying_rates(p, t + step / 2))
            _write(block, _END + lane, varying_rates(p, t + step))
    for number in range(count):
        block = offset(raw(blocks), number * BLOCK_SIZE)
        for lane in range(LANES):
            p, birth, mortality = _disease(block, _DISEASE + lane), block[_BIRTH + lane], block[_MORTALITY + lane]
            rates = _rates(block, _START + lane), _rates(block, _MIDDLE + lane), _rates(block, _END + lane)
            _write(block, lane, next_state(_state(block, lane), rates, (p, birth, mortality), t, step)[0])
