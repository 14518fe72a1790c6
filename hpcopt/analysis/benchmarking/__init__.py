"""Ranks and run-length curves of settings over instances. See docs/benchmarking.md."""

MOST_SETTINGS = 12  # More settings of a single solver are a tuning study, and no benchmark.
