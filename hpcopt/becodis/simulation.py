"""Be-CoDiS over any number of countries.

Travel alternates with the steps within countries (Strang splitting). A country *sleeps* until its exposed pass the
filter: until then nobody there falls ill or carries the disease on, its equations are linear, and it needs no lane.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.becodis.lanes import BLOCK_SIZE, DISEASE_SIZE, LANES, advance, lane_start, occupy, read_disease
from hpcopt.becodis.model import CASES, EXPOSED, control
from hpcopt.becodis.travel import Countries, move_exposed, move_susceptible
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import use_widest_vectors
from hpcopt.kernels.maths import exp
from hpcopt.kernels.memory import aligned, offset, raw

# The susceptible travel between all pairs of countries, which is dear, but they change an outbreak's course slowly.
# So they move in one go for several steps: as many as move at most this share of any country, up to a limit.
_HEALTHY_SHARE, _HEALTHY_STEPS = 0.05, 16


class Simulated(NamedTuple):
    """The course of the outbreak for some candidates, with the room to work it out."""

    records: int
    history: np.ndarray  # Cumulative cases and deaths are kept by (block, recorded day, measure * LANES + lane).
    blocks: np.ndarray  # These hold the states of the countries that are awake.
    # These have a row per candidate, and a number per country.
    slots: np.ndarray  # A country's slot is -1 while it sleeps.
    susceptible: np.ndarray  # This and `exposed` are up to date while the country sleeps.
    exposed: np.ndarray
    wake_above: np.ndarray
    gain: np.ndarray  # The awake countries gained so many exposed by travel in the last step.
    awake: np.ndarray  # This lists the countries in the order in which they woke.
    awake_count: np.ndarray
    # These are single rows.
    growth: np.ndarray  # A sleeping country grows by this factor in one step.
    survival: np.ndarray
    arrivals: np.ndarray
    m: np.ndarray
    epsilon: np.ndarray


def _disease(world: Any, values: Any, row: int, country: int) -> Any:
    return read_disease(
        offset(values, row * (world.sets * DISEASE_SIZE + 1) + min(country, world.own) * DISEASE_SIZE), 1
    )


def _wake(world: Any, outbreak: Any, values: Any, row: int, country: int, slot: int, t: float) -> None:
    p, at = _disease(world, values, row, country), row * world.width + country
    cases, deaths = world.counts[2 * country], world.counts[2 * country + 1]
    state = (outbreak.susceptible[at], outbreak.exposed[at], p.infectious0, p.hospitalised0, 0.0, 0.0, cases, deaths)
    occupy(offset(outbreak.blocks, lane_start(slot)), state, p, world.births[country], world.mortality[country], t)
    outbreak.slots[at], outbreak.wake_above[at] = slot, np.inf
    outbreak.awake[row * world.width + outbreak.awake_count[row]] = country
    outbreak.awake_count[row] += 1
    past = offset(outbreak.history, slot // LANES * outbreak.records * 2 * LANES + slot % LANES)
    for record in range(outbreak.records if t > 0 else 0):
        past[record * 2 * LANES], past[record * 2 * LANES + LANES] = cases, deaths


def _begin(world: Any, outbreak: Any, values: Any, rows: int, step: float) -> Any:
    """Set the first state, and return how many slots it uses."""
    used = 0
    for country in range(world.size):
        outbreak.growth[country] = exp(step * (world.births[country] - world.mortality[country]))
        outbreak.survival[country] = exp(-step * world.mortality[country])
        for row in range(rows):
            p, at = _disease(world, values, row, country), row * world.width + country
            ill = p.exposed0 + p.infectious0 + p.hospitalised0
            outbreak.susceptible[at], outbreak.exposed[at] = world.inhabitants[country] - ill, p.exposed0
            outbreak.wake_above[at] = p.exposed_filter / 2
            if country < world.own or ill > 0:
                _wake(world, outbreak, values, row, country, used, 0.0)
                used += 1
    return used


def _travel(world: Any, outbreak: Any, values: Any, row: int, number: int, step: float) -> None:
    first, count, m = row * world.width, outbreak.awake_count[row], outbreak.m
    susceptible, exposed = offset(outbreak.susceptible, first), offset(outbreak.exposed, first)
    awake, slots = offset(outbreak.awake, first), offset(outbreak.slots, first)
    for group in range(world.sets):
        p = _disease(world, values, row, group)
        m[group], outbreak.epsilon[group] = control(p, number * step), p.exposed_filter
    for k in range(count):
        at = lane_start(slots[awake[k]])
        susceptible[awake[k]], exposed[awake[k]] = outbreak.blocks[at], outbreak.blocks[at + EXPOSED * LANES]
    mobility = values[(row + 1) * (world.sets * DISEASE_SIZE + 1) - 1]
    span = mobility * (step if number else step / 2)
    move_exposed(
        world, exposed, offset(outbreak.gain, first), awake, count, span, (m, outbreak.epsilon), outbreak.arrivals
    )
    every = int(max(1.0, min(_HEALTHY_SHARE / (mobility * world.busiest * step), _HEALTHY_STEPS)))
    if number % every == 0:
        move_susceptible(world, susceptible, span * every, m, outbreak.arrivals)
    for k in range(count):
        at = lane_start(slots[awake[k]])
        outbreak.blocks[at], outbreak.blocks[at + EXPOSED * LANES] = susceptible[awake[k]], exposed[awake[k]]


def _wake_or_sleep(world: Any, outbreak: Any, values: Any, row: int, used: int, t: float) -> int:
    """Give a slot to each country that has passed the filter, and step the rest exactly. Returns the slots in use."""
    susceptible, exposed = offset(outbreak.susceptible, row * world.width), offset(outbreak.exposed, row * world.width)
    wake_above, waking = offset(outbreak.wake_above, row * world.width), 0
    for country in range(world.width):
        waking += exposed[country] > wake_above[country]
    for country in range(world.size if waking else 0):
        if exposed[country] > wake_above[country]:
            _wake(world, outbreak, values, row, country, used, t)
            used += 1
    for country in range(world.width):
        alive, left = susceptible[country] + exposed[country], exposed[country] * outbreak.survival[country]
        susceptible[country], exposed[country] = alive * outbreak.growth[country] - left, left
    return used


@kernel
def _integrate(countries: Countries, arrays: Simulated, candidates: np.ndarray, days: np.ndarray, steps: int) -> None:
    use_widest_vectors()
    world, outbreak, values = raw(countries), raw(arrays), raw(candidates)
    rows, step, record = len(candidates), 1.0 / steps, 0
    used = _begin(world, outbreak, values, rows, step)
    for number in range(days[-1] * steps + 1):
        if number == days[record] * steps:
            for block in range((used + LANES - 1) // LANES):
                counts = offset(outbreak.blocks, block * BLOCK_SIZE + CASES * LANES)
                kept = offset(outbreak.history, (block * outbreak.records + record) * 2 * LANES)
                for k in range(2 * LANES):
                    kept[k] = counts[k]
            record += 1
            if record == len(days):
                break
        for row in range(rows if world.busiest > 0 else 0):
            _travel(world, outbreak, values, row, number, step)
            used = _wake_or_sleep(world, outbreak, values, row, used, number * step)
        advance(outbreak.blocks, used, number * step, step)


def simulate(countries: Countries, values: np.ndarray, days: np.ndarray, steps_per_day: int = 1) -> Simulated:
    """Run candidates and record the rising whole `days`. A row of `values` is a Disease per set, then mobility."""
    values = np.ascontiguousarray(values, float)
    if values.shape[1:] != (countries.sets * DISEASE_SIZE + 1,):
        raise ValueError(f"values of shape {values.shape} do not fit {countries.sets} sets of parameters")
    rows, width = len(values), countries.width
    blocks = -(-rows * countries.size // LANES)
    room = aligned((4 * rows + 5) * width).reshape(-1, width)
    outbreak = Simulated(
        len(days),
        np.empty((blocks, len(days), 2 * LANES)),
        aligned(blocks * BLOCK_SIZE),
        np.full((rows, width), -1),
        room[:rows],
        room[rows : 2 * rows],
        room[2 * rows : 3 * rows],
        room[3 * rows : 4 * rows],
        np.empty((rows, width), np.int64),
        np.zeros(rows, np.int64),
        *room[4 * rows :],
    )
    _integrate(countries, outbreak, values, days, steps_per_day)
    return outbreak


def curves(countries: Countries, outbreak: Simulated) -> np.ndarray:
    """Return cumulative counts, shaped (candidate, country, measure, recorded day)."""
    slots = outbreak.slots[:, : countries.size]
    counts = np.empty((*slots.shape, 2, outbreak.records))
    counts[:] = countries.counts[:, :, None]
    block, lane = np.divmod(slots[slots >= 0], LANES)
    for measure in range(2):
        counts[slots >= 0, measure] = outbreak.history[block, :, measure * LANES + lane]
    return counts
