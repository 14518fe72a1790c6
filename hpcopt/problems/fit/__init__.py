"""The problem of fitting a model to a table of observations, by maximum likelihood."""
