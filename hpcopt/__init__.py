"""Massive, reproducible, restartable parameter sweeps."""
