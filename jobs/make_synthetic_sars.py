"""Writes the made-up reports that calibration_sars.toml fits: Be-CoDiS with known parameters, and Poisson noise."""

import tomllib
from pathlib import Path

import numpy as np

from hpcopt.becodis.parameters import declare, search_space
from hpcopt.becodis.simulation import curves, simulate
from hpcopt.becodis.travel import link

TRUTH = {"beta_i": 0.4, "kappa": 0.04, "control_day": 45, "fatality_early": 0.12, "fatality_late": 0.08}
TRUTH["exposed0"] = 40
FIRST_COUNTS, START = [10, 1], np.datetime64("2031-02-03")

problem = tomllib.loads(Path(__file__).with_name("calibration_sars.toml").read_text())["problem"]
values = {name: parameter.default for name, parameter in declare([], travel=False).items()}
values |= problem["parameters"] | TRUTH
country, days = link(1, [problem["inhabitants"]], [0], [0], [FIRST_COUNTS]), np.arange(0, 181, 3)
exact = curves(country, simulate(country, search_space(["synthetic"], values).low[None], days, 4))[0, 0]
new = np.random.default_rng(1).poisson(np.diff(exact))
cases, deaths = np.column_stack([FIRST_COUNTS, new]).cumsum(axis=1)
lines = ["Synthetic outbreak: made-up numbers for a disease like SARS", "date,country,cases,deaths"]
lines += [f"{date},Synthetica,{c},{d}" for date, c, d in zip(START + days, cases, deaths, strict=True)]
Path(__file__).with_name("synthetic_sars.csv").write_text("\n".join(lines) + "\n")
