"""The classical Runge-Kutta step of order 4. Stored results depend on the order of its operations."""

from typing import Any

NODES = (0.0, 0.5, 0.5, 1.0)  # Each stage is this share of a step after its start, along the stage before.
WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def change(length: float, k1: Any, k2: Any, k3: Any, k4: Any) -> Any:
    """Return how much one quantity changes in a step, from its rates at the four stages."""
    return length / 6 * ((k1 + k4) + 2.0 * (k2 + k3))
