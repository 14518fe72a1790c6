"""The bootstrap particle filter: run all particles to the next time, weigh them by the data there, and resample.

The mean of its estimate of the likelihood is exact, for any number of particles.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.functions import call_at, internal
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.distributions import WIDTH
from hpcopt.kernels.hints import keep_loops_rolled, use_widest_vectors
from hpcopt.kernels.maths import exp, log, log1p, quick_log
from hpcopt.kernels.memory import VECTOR, offset, raw
from hpcopt.kernels.reductions import as_bits, first_lane, least, summed
from hpcopt.kernels.streams import random_vector, uniform
from hpcopt.kernels.vectors import Vectors, fill, floating, fma, gather, lane_numbers, larger, load, store, where
from hpcopt.problems.likelihood.densities import LOGNORMAL, MISFIT, NORMAL, POISSON, REST, TERMS, constant_cost
from hpcopt.stepping.queue import copy
from hpcopt.stepping.replicates import RENEW, REPORT, START, UNTIL_ALL, Machine, call
from hpcopt.system.chance.process import DUE, FAULT, KEY

FAULTED = -2  # A filter's outcome is this, or -1 if it has ended well, or else the reading at which it has collapsed.


class Readings(NamedTuple):
    """What is read from the particles, in order of time. A change is read against a mark that each particle carries."""

    times: np.ndarray
    time_count: int
    first: np.ndarray  # This has the first reading of each time, and then their number.
    quantity: np.ndarray
    mark: np.ndarray  # The reading's value is the quantity less this mark, unless that is -1.
    sets: np.ndarray  # This is 1 for a reading that only sets its mark. Those come last at their time.
    marks: int
    noise: np.ndarray
    is_plain: np.ndarray  # A reading that is not plain, or has a partner, is weighed by the code at `general`.
    general: int
    partner: np.ndarray  # A particle's dispersion is this quantity, unless that is -1.
    side: np.ndarray
    data: np.ndarray  # This is NaN where nothing is weighed, and a logarithm under lognormal noise.


class Swarm(NamedTuple):
    """The particles of one filter, and what is noted of them."""

    arrays: np.ndarray
    column: np.ndarray
    dispersion: np.ndarray  # Each reading has this dispersion, and the next has its degrees of freedom.
    df: np.ndarray
    particles: int
    room: int  # This is their number, rounded up to whole blocks.
    effective: np.ndarray  # This adds up, for each time, how many particles the weights are worth.
    end: np.ndarray  # This gets the rows of a particle that fails.
    shown: int  # The values of so many particles are kept in the next two, shaped (reading, 2, particle).
    predicted: np.ndarray  # This has each value, and then each dispersion.
    filtered: np.ndarray  # These are the values after resampling.


class _Room(NamedTuple):
    rows: Any  # This has the moving rows and the marks of all particles.
    earlier: Any  # This has the same, at the time before.
    ancestors: Any
    weights: Any
    values: Any  # This has the values and dispersions of the readings at one time, if any are to be shown.
    scratch: Any


def _log_weight(noise: int, y: float, m: Any, dispersion: float) -> Any:
    """Return the logarithm of an observation's density, less its `constant_cost`. A NaN passes through."""
    if noise == NORMAL:
        return -0.5 * ((y - m) * (1 / dispersion)) ** 2
    if noise == LOGNORMAL:
        return where(m <= 0.0, -np.inf, -0.5 * ((y - log(m)) * (1 / dispersion)) ** 2)
    rest = y - m if noise == POISSON else -(y + dispersion) * log1p((m - y) * (1 / (y + dispersion)))
    found = fma(y, quick_log(m * (1 / y)), rest) if y else rest
    return where((m <= 1e-290) & ((m < 0.0) | (y > 0.0)), -np.inf, found + 0.0 * m)


def _general_log_weight(readings: Readings, swarm: Swarm, scratch: Any, one: int, m: Any, dispersion: Any) -> Any:
    """Return the whole logarithm of an observation's density, for any noise. This goes a particle at a time."""
    keep_loops_rolled()
    means, dispersions = offset(scratch, TERMS), offset(scratch, TERMS + VECTOR)
    store(means, m)
    store(dispersions, dispersion)
    for lane in range(VECTOR):
        given = readings.data[one], means[lane], dispersions[lane], swarm.df[one], readings.side[one]
        call_at(readings.general, readings.noise[one], *given, 0, scratch)
        means[lane] = -(scratch[MISFIT] + scratch[REST])
    return load(means)


def _load(machine: Machine, readings: Readings, swarm: Swarm, room: _Room, time: int, first: int) -> None:
    keep_loops_rolled()
    for at in range(0, WIDTH, VECTOR):
        lanes, places = Vectors(offset(machine.block, at), WIDTH), offset(room.ancestors, first + at)
        if time:
            for row in range(KEY + 1, machine.moving):
                lanes[row] = gather(offset(room.earlier, row * swarm.room), load(places))
            for row in range(machine.moving, machine.moving + readings.marks):
                marks = gather(offset(room.earlier, row * swarm.room), load(places))
                store(offset(room.rows, row * swarm.room + first + at), marks)
        else:
            for row in range(machine.given):
                lanes[row] = swarm.column[row]


def _read(machine: Machine, readings: Readings, swarm: Swarm, room: _Room, time: int, first: int, at: int) -> None:
    """Save one vector of particles, and weigh it. It lies `at` some lane of the block that begins with the `first`."""
    keep_loops_rolled()
    lanes, own = Vectors(offset(machine.block, at), WIDTH), Vectors(offset(room.rows, first + at), swarm.room)
    for row in range(KEY + 1, machine.moving):
        own[row] = lanes[row]
    total = fill(0.0)
    for one in range(readings.first[time], readings.first[time + 1]):
        value, mark = lanes[machine.report + readings.quantity[one]], readings.mark[one]
        if readings.sets[one]:
            own[machine.moving + mark] = value
        elif mark >= 0:
            value -= own[machine.moving + mark]
        partner, is_weighed = readings.partner[one], not np.isnan(readings.data[one])
        dispersion = lanes[machine.report + partner] if partner >= 0 else fill(swarm.dispersion[one])
        if is_weighed and readings.is_plain[one]:
            total += _log_weight(readings.noise[one], readings.data[one], value, swarm.dispersion[one])
        elif is_weighed:
            total += _general_log_weight(readings, swarm, room.scratch, one, value, dispersion)
        if swarm.shown:
            shown = offset(room.values, 2 * (one - readings.first[time]) * swarm.room + first + at)
            store(shown, value)
            store(offset(shown, swarm.room), dispersion)
    store(offset(room.weights, first + at), where(lane_numbers() < swarm.particles - first - at, total, -np.inf))


@internal
def _advance(machine: Machine, readings: Readings, swarm: Swarm, room: _Room, time: int, key: Any) -> bool:
    """Take all particles to a time, and weigh them. Return whether none has failed."""
    keep_loops_rolled()
    use_widest_vectors()
    for first in range(0, swarm.particles, WIDTH):
        used = min(WIDTH, swarm.particles - first)
        _load(machine, readings, swarm, room, time, first)
        for at in range(0, WIDTH, VECTOR):
            store(offset(machine.block, KEY * WIDTH + at), floating(random_vector(key, time * swarm.room + first + at)))
        call(machine, machine.block, used, RENEW if time else START, swarm.arrays)
        store(offset(machine.block, DUE * WIDTH), fill(readings.times[time], WIDTH))
        call(machine, machine.block, used, UNTIL_ALL, swarm.arrays)
        call(machine, machine.block, used, REPORT, swarm.arrays)
        for at in range(0, used, VECTOR):
            failed = as_bits((load(offset(machine.block, FAULT * WIDTH + at)) != 0.0) & (lane_numbers() < used - at))
            if failed:
                copy(swarm.end, 1, offset(machine.block, at + first_lane(failed)[0]), WIDTH, machine.moving)
                return False
            _read(machine, readings, swarm, room, time, first, at)
    return True


@internal
def _resample(swarm: Swarm, room: _Room, time: int, start: float) -> float:
    """Choose ancestors at evenly spaced places among the summed weights. Return the logarithm of the mean weight."""
    keep_loops_rolled()
    use_widest_vectors()
    peak, sums, squares = fill(-np.inf), fill(0.0), fill(0.0)
    for at in range(0, swarm.particles, VECTOR):
        peak = larger(load(offset(room.weights, at)), peak)
    highest = -least(peak * -1.0)
    for at in range(0, swarm.particles, VECTOR):
        gaps = load(offset(room.weights, at)) - highest
        weights = where(gaps < -200.0, 0.0, exp(larger(fill(-200.0), gaps)))  # Subnormal numbers would be slow.
        store(offset(room.weights, at), weights)
        store(offset(room.ancestors, at), 0 * lane_numbers())
        sums, squares = sums + weights, fma(weights, weights, squares)
    total = summed(sums)
    if not total >= 1.0:
        return np.nan if highest > -np.inf else -np.inf
    swarm.effective[time] += total * total / summed(squares)
    reached, scale, ancestor = start, swarm.particles / total, 0
    # A particle's copies begin where those of the ones before it end. One without any is overwritten by the next.
    for particle in range(swarm.particles):
        room.ancestors[int(reached)] = particle
        reached += room.weights[particle] * scale
    for particle in range(swarm.particles):
        ancestor = max(ancestor, room.ancestors[particle])
        room.ancestors[particle] = ancestor
    return highest + log(total / swarm.particles)


def _show(readings: Readings, swarm: Swarm, room: _Room, time: int) -> None:
    keep_loops_rolled()
    for one in range(2 * readings.first[time], 2 * readings.first[time + 1]):
        values = offset(room.values, (one - 2 * readings.first[time]) * swarm.room)
        for number in range(swarm.shown):
            particle = int((number + 0.5) * swarm.particles / swarm.shown)
            swarm.predicted[one * swarm.shown + number] = values[particle]
            swarm.filtered[one * swarm.shown + number] = values[room.ancestors[particle]]


def _filter(machine: Machine, readings: Readings, swarm: Swarm, room: _Room, key: Any) -> tuple[float, int]:
    keep_loops_rolled()
    cost = 0.0
    for time in range(readings.time_count):
        now = _Room(room.earlier if time & 1 else room.rows, room.rows if time & 1 else room.earlier, *room[2:])
        if not _advance(machine, readings, swarm, now, time, key):
            return np.inf, FAULTED
        weighed = -1
        for one in range(readings.first[time], readings.first[time + 1]):
            if not np.isnan(readings.data[one]):
                weighed = one
                if readings.is_plain[one]:
                    cost += constant_cost(readings.noise[one], readings.data[one], swarm.dispersion[one])
        for particle in range(swarm.particles if weighed < 0 else 0):
            room.ancestors[particle] = particle
        cost -= _resample(swarm, now, time, uniform(key, -1 - time)) if weighed >= 0 else 0.0
        if not cost < np.inf:
            return cost, weighed
        _show(readings, swarm, now, time)
    return cost, -1


@kernel
def costs(machine: Machine, readings: Readings, swarm: Swarm, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run a filter for each key. Return its negative log-likelihood, which is NaN if a value was, and its outcome."""
    keep_loops_rolled()
    most, size = 0, (machine.moving + readings.marks) * swarm.room
    for time in range(readings.time_count if swarm.shown else 0):
        most = max(most, readings.first[time + 1] - readings.first[time])
    found, outcomes, ancestors = np.empty(len(keys)), np.empty(len(keys), np.int64), np.zeros(swarm.room + 2, np.int64)
    values, scratch = np.empty(2 * most * swarm.room), np.empty(TERMS + 2 * VECTOR)
    room = raw(_Room(np.empty(size), np.empty(size), ancestors, np.empty(swarm.room), values, scratch))
    for number in range(len(keys)):
        found[number], outcomes[number] = _filter(raw(machine), raw(readings), raw(swarm), room, keys[number])
    return found, outcomes
