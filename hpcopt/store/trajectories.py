"""What the writers and the readers of a simulation's trajectories must agree on."""

import numpy as np

TRAJECTORY, FINAL, MAX, TIME_OF_MAX = KINDS = ("trajectory", "final", "max", "time_of_max")
# A state may lie below 0 by these shares of the largest initial one, after fixed steps and after adaptive ones.
ROUNDING_ERROR, SOLVE_ERROR = 1e-12, 1e-7


def negative_states(trajectory: np.ndarray, error: float = ROUNDING_ERROR) -> np.ndarray:
    """Flag the states that ever go below zero by more than the error. The array is shaped (..., state, time)."""
    scale = np.fmax.reduce(np.abs(trajectory[..., :1]), axis=-2, keepdims=True)
    below = np.asarray((trajectory < -error * scale).any(axis=-1))
    return np.asarray(below.reshape(-1, trajectory.shape[-2]).any(axis=0))
