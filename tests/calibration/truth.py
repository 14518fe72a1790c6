"""The parameters from which the synthetic outbreaks are made."""

TRUTH = {
    "beta_i": 0.24,
    "kappa": 0.005,
    "control_day": 110,
    "fatality_early": 0.65,
    "fatality_late": 0.4,
    "exposed0": 60,
}
