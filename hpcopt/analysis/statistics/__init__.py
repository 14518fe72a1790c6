"""Statistics of a store's runs: hits, run lengths, intervals and tests. Nothing here draws."""

RISK = 0.05  # The chance that an interval or a test errs, unless the user gives a confidence.
