"""Replay the racing rule on full grids, one store for each seed: how good is its pick, and what did it cost?

Make the stores with: hpcopt run jobs/sir1p_ga.toml -n auto --set runs.seed=N -o results/sir1p_ga_seedN.h5
"""

import argparse
from pathlib import Path

import numpy as np
from common import open_store, print_table

from hpcopt import analysis
from hpcopt.analysis import racing
from hpcopt.analysis.wording import percent, settings

GAP, SHARE = 0.02, 1 / 3

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("stores", nargs="+", type=Path)
rows, met = [], 0
for path in parser.parse_args().stores:
    with open_store(path) as store:
        study = store.study
        if study.kind != "multistart" or sum(store.tally()) < study.total:
            parser.error(f"{path} is not the full grid of a solver's sweep; run its job to the end, without [racing]")
        runs = np.zeros(study.points, int)
        for dealt, _ in racing.replay(store):
            runs[dealt.points] = dealt.runs
        rates = analysis.hit_rate(store).hit_rate.values.ravel()
        evaluations = np.nan_to_num(store.read_points("evaluations", 0, study.points))
    # Survivors have had every run, so the race knows their full hit rates, and no others.
    survivors = np.flatnonzero(runs == study.count)
    pick = int(survivors[rates[survivors].argmax()])
    gap = round(rates.max() - rates[pick], 12)
    share = evaluations[np.arange(study.count) < runs[:, None]].sum() / evaluations.sum()
    met += gap <= GAP and share <= SHARE
    picked = [settings(study.coordinates(pick)), percent(rates[pick]), f"{100 * gap:.1f}"]
    rows.append(
        [study.identity["runs.seed"], len(survivors), *picked, percent(runs.sum() / study.total), percent(share)]
    )
print_table(["Seed", "Survivors", "Pick", "Its hit rate", "Gap to the best (points)", "Runs", "Evaluations"], rows)
print(f"\nWithin {100 * GAP:g} points of the best for at most a third of the evaluations: {met} of {len(rows)} seeds.")
