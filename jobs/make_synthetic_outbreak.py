"""Writes the made-up reports that calibration.toml fits: Be-CoDiS with known parameters, and Poisson noise."""

from pathlib import Path

import numpy as np

from hpcopt.becodis.parameters import declare, search_space
from hpcopt.becodis.simulation import curves, simulate
from hpcopt.becodis.travel import link

TRUTH = {"beta_i": 0.24, "kappa": 0.005, "control_day": 110, "fatality_early": 0.65, "fatality_late": 0.4}
TRUTH["exposed0"] = 60
INHABITANTS, FIRST_COUNTS, START = 5_000_000, [25, 12], np.datetime64("2030-01-07")

values = {name: parameter.default for name, parameter in declare([], travel=False).items()} | TRUTH
country, days = link(1, [INHABITANTS], [0], [0], [FIRST_COUNTS]), np.arange(0, 421, 7)
exact = curves(country, simulate(country, search_space(["synthetic"], values).low[None], days))[0, 0]
weekly = np.random.default_rng(1).poisson(np.diff(exact))
cases, deaths = np.column_stack([FIRST_COUNTS, weekly]).cumsum(axis=1)
lines = ["Synthetic outbreak: made-up numbers for an imaginary country", "date,country,cases,deaths"]
lines += [f"{date},Synthetica,{c},{d}" for date, c, d in zip(START + days, cases, deaths, strict=True)]
Path(__file__).with_name("synthetic_outbreak.csv").write_text("\n".join(lines) + "\n")
