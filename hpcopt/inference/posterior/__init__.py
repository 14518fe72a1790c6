"""The posterior of a fit, by Markov chains that are further runs."""
