"""Has numba compile the functions of users that work on one candidate at a time. No other folder imports numba."""
