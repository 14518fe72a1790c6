"""The negative log-likelihood of a fit, as an objective and as compiled terms."""
