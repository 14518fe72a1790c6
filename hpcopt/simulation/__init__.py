"""Runs a model at given parameter values through time, and checks the result against the interpreter."""
