"""The distributions that the cross-entropy method draws from and refits. Their parameters are arrays in its state."""

import numpy as np

from hpcopt.solvers.run import State


class Normals:
    """Independent normals, clipped to bounds."""

    def first(self, low: np.ndarray, high: np.ndarray, guess: np.ndarray | None) -> State:
        mean, deviation = ((low + high) / 2, (high - low) / 2) if guess is None else (guess, (high - low) / 10)
        return {"low": low, "high": high, "mean": np.clip(mean, low, high), "deviation": deviation}

    def draw(self, state: State, rng: np.random.Generator, count: int) -> np.ndarray:
        samples = state["mean"] + state["deviation"] * rng.standard_normal((count, len(state["mean"])))
        return np.clip(samples, state["low"], state["high"])

    def refit(self, state: State, elite: np.ndarray, smoothing: float) -> None:
        """Move the share `smoothing` of the way to the distribution that best explains the elite."""
        state["mean"] += smoothing * (elite.mean(axis=0) - state["mean"])
        state["deviation"] += smoothing * (elite.std(axis=0) - state["deviation"])

    def spread(self, state: State) -> float:
        """Return how far the least settled entry is from a single value."""
        # A deviation counts against its range if that is under 1, and not at all once floats cannot be any closer.
        span, deviation = state["high"] - state["low"], state["deviation"]
        is_resolved = deviation <= 4 * np.spacing(np.abs(state["mean"]))
        return float(np.where(is_resolved, 0, deviation / np.where((span > 0) & (span < 1), span, 1)).max())


class Categoricals:
    """Independent choices, entry j among 0 to high[j]."""

    def first(self, low: np.ndarray, high: np.ndarray, guess: np.ndarray | None) -> State:
        options = high[:, None] + 1
        return {"chances": (np.arange(options.max()) < options) / options}

    def draw(self, state: State, rng: np.random.Generator, count: int) -> np.ndarray:
        totals = np.cumsum(state["chances"], axis=1)
        return np.column_stack([np.searchsorted(row, rng.random(count) * row[-1], "right") for row in totals])

    def refit(self, state: State, elite: np.ndarray, smoothing: float) -> None:
        counts = np.array([np.bincount(column, minlength=state["chances"].shape[1]) for column in elite.T])
        state["chances"] += smoothing * (counts / len(elite) - state["chances"])

    def spread(self, state: State) -> float:
        return float(1 - state["chances"].max(axis=1).min())


class Tours(Categoricals):
    """Orders of 1 to n, walked from 0 by a transition matrix that never goes back to a place visited."""

    def first(self, low: np.ndarray, high: np.ndarray, guess: np.ndarray | None) -> State:
        return {"chances": np.full((len(low) + 1, len(low) + 1), 1 / (len(low) + 1))}

    def draw(self, state: State, rng: np.random.Generator, count: int) -> np.ndarray:
        places = len(state["chances"])
        tours, free = np.zeros((count, places), np.int64), np.tile(np.arange(places) > 0, (count, 1))
        for stop in range(1, places):
            totals = np.cumsum((state["chances"][tours[:, stop - 1]] + 1e-300) * free, axis=1)
            tours[:, stop] = (totals > rng.random((count, 1)) * totals[:, -1:]).argmax(axis=1)
            free[np.arange(count), tours[:, stop]] = False
        return np.ascontiguousarray(tours[:, 1:])

    def refit(self, state: State, elite: np.ndarray, smoothing: float) -> None:
        closed, counts = np.pad(elite, ((0, 0), (1, 1))), np.zeros_like(state["chances"])
        np.add.at(counts, (closed[:, :-1], closed[:, 1:]), 1)
        state["chances"] += smoothing * (counts / len(elite) - state["chances"])


FAMILIES: dict[str, Normals | Categoricals] = {"box": Normals(), "categorical": Categoricals(), "permutation": Tours()}
