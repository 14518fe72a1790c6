"""Writes the synthetic tables of the fitting examples, by adding noise to the models at known parameters."""

import datetime
from pathlib import Path

import numpy as np
from beds import model as beds
from seir_fit import model
from sir import model as sir

import hpcopt

rng, folder = np.random.default_rng(1), Path(__file__).parent


def write(name, truth, header, rows):
    lines = [f"# Synthetic, from {truth}", header, *(",".join(map(str, row)) for row in rows)]
    (folder / name).write_text("\n".join(lines) + "\n")


def weekly_cases(weeks, **parameters):
    return np.diff(hpcopt.trajectory(model, duration=7 * weeks, samples=weeks + 1, **parameters).sel(state="C"))


sundays = [datetime.date(2030, 1, 6) + datetime.timedelta(weeks=week) for week in range(1, 27)]
cases = rng.negative_binomial(40, 40 / (40 + weekly_cases(26, beta=0.4, seeds=20)))
write(
    "synthetic_cases.csv", "beta 0.4; seeds 20; reported 0.1; size 40", "week,cases", zip(sundays, cases, strict=True)
)

rows = []
for district, beta in (("North", 0.35), ("East", 0.4), ("South", 0.5), ("West", 0.6)):
    counts = rng.poisson(weekly_cases(20, beta=beta, seeds=30))
    rows += [(district, f"2030-W{week:02}", count) for week, count in enumerate(counts, 2)]
write("synthetic_districts.csv", "beta 0.35; 0.4; 0.5 and 0.6; seeds 30", "district,week,cases", rows)

shares = hpcopt.trajectory("sirc", beta=160, recovery=80, duration=0.4, knots=21).sel(state="I")[30::30]
rows = [(f"{share.time:.2f}", f"{share * rng.lognormal(0, 0.15):.3g}") for share in shares]
write("synthetic_survey.csv", "beta 160; recovery 80; sd 0.15", "year,share_infected", rows)

path = hpcopt.trajectory(sir, method="gillespie", seed=2, duration=24, samples=25).sel(state="infection")
rows = enumerate(rng.poisson(np.diff(path)), 1)
write("synthetic_town.csv", "R0 2.5; gamma 0.5; one outbreak by Gillespie's method", "day,cases", rows)

rows = []
for region, population, seeds, reported in (
    ("Coast", 250_000, 40, 0.08),
    ("Hills", 30_000, 3, 0.15),
    ("Lakes", 80_000, 25, 0.1),
    ("Plain", 120_000, 5, 0.05),
    ("Valley", 15_000, 10, 0.2),
):
    means = weekly_cases(22, beta=0.44, population=population, seeds=seeds, reported=reported)
    counts = rng.negative_binomial(25, 25 / (25 + means))
    rows += [(region, population, f"2030-W{week:02}", count) for week, count in enumerate(counts, 2)]
write("synthetic_regions.csv", "R0 2.2; size 25", "region,inhabitants,week,cases", rows)

cases = hpcopt.trajectory(beds, R0=2.2, duration=28, knots=29).sel(state="C")[::10]
write("synthetic_onset.csv", "R0 2.2; gamma 0.2; seeds 5", "day,cases", enumerate(rng.poisson(np.diff(cases)), 1))

rows = ["observableId\tsimulationConditionId\ttime\tmeasurement"]
for condition, substrate in (("low", 1), ("high", 10)):
    path = hpcopt.trajectory(str(folder / "enzyme.xml"), S=substrate, Vmax=0.8, Km=2.5, duration=20, samples=11)
    signals = 3 * path.sel(state="P")[1:] * rng.lognormal(0, 0.05, 10)
    rows += [f"signal\t{condition}\t{one.time:g}\t{one:.3g}" for one in signals]
(folder / "enzyme_synthetic_measurements.tsv").write_text("\n".join(rows) + "\n")
