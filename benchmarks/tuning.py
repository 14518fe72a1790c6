"""Tuning eight settings of `de` over instances: [search] against Optuna's TPE and SMAC3, which get twice the runs.

All see the same ranges and the same outcome of a run, a hit or a miss. Each pick is scored by fresh runs on the
instances that were held out.
"""

import functools
import itertools
import json
import logging
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import hpcopt
from benchmarks.harness import JOBS, Row, stores

SEEDS, BUDGET, SCORING_RUNS = range(1, 21), 1200, 50
PROBLEM = f"{JOBS / 'benchmark.py'}:problem"
TRAINING = list(itertools.product((0, 1, 2), (1, 2)))
Settings = dict[str, Any]


@functools.cache
def _problem() -> Any:
    from jobs.benchmark import problem

    return problem


def _misses(settings: Settings, instance: tuple[int, int], seed: int, run: int) -> float:
    parameters = dict(zip(("shape", "instance"), instance, strict=True))
    found = hpcopt.solve(_problem(), "de", seed=seed, run=run, parameters=parameters, max_evaluations=4000, **settings)
    return float(found.cost > 0.001)


def ours(seed: int) -> Settings:
    with tempfile.TemporaryDirectory() as folder:
        overrides = {"runs.seed": seed, "search.budget": BUDGET}
        store = hpcopt.run(JOBS / "tuning.toml", Path(folder, "s.h5"), overrides=overrides, quiet=True).store
        choice = hpcopt.analysis.recommend(store).choices[0]
        return choice.pick or choice.best  # A tuner that declines to pick must not thereby escape being scored.


def tpe(seed: int, repeats: int) -> Settings:
    import optuna

    def objective(trial: Any) -> float:
        settings = {
            "population": trial.suggest_int("population", 4, 100, log=True),
            "mutation": trial.suggest_float("mutation", 0.1, 1.2),
            "crossover": trial.suggest_float("crossover", 0, 1),
            "tolerance": trial.suggest_float("tolerance", 1e-12, 0.1, log=True),
            "stall": trial.suggest_int("stall", 2, 200, log=True),
            "restarts": trial.suggest_categorical("restarts", [0, 3, 9]),
            "polish": trial.suggest_categorical("polish", ["none", "lbfgs"]),
        }
        if settings["restarts"]:
            settings["agreement"] = trial.suggest_int("agreement", 1, 5)
        return float(np.mean([_misses(settings, one, seed, run) for one in TRAINING for run in range(repeats)]))

    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    optuna.logging.set_verbosity(logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, multivariate=True, group=True))
    study.optimize(objective, n_trials=2 * BUDGET // (repeats * len(TRAINING)))
    # Many trials tie, and the last of them has learnt the most.
    return min(reversed(study.trials), key=lambda trial: trial.value).params


def smac(seed: int, most_calls: int) -> Settings:
    import ConfigSpace as cs
    import joblib
    from smac import AlgorithmConfigurationFacade, Scenario

    space = cs.ConfigurationSpace(seed=seed)
    restarts, agreement = cs.Categorical("restarts", [0, 3, 9]), cs.Integer("agreement", (1, 5))
    space.add(
        cs.Integer("population", (4, 100), log=True),
        cs.Float("mutation", (0.1, 1.2)),
        cs.Float("crossover", (0, 1)),
        cs.Float("tolerance", (1e-12, 0.1), log=True),
        cs.Integer("stall", (2, 200), log=True),
        cs.Categorical("polish", ["none", "lbfgs"]),
        restarts,
        agreement,
        cs.NotEqualsCondition(agreement, restarts, 0),
    )

    def plain(config: Any) -> Settings:
        return {name: np.asarray(value).item() for name, value in dict(config).items()}

    def target(config: Any, instance: str, seed: int = 0) -> float:
        return _misses(plain(config), TRAINING[int(instance)], seed, 0)

    with tempfile.TemporaryDirectory() as folder:
        features = {str(at): [float(shape == one) for one in range(3)] for at, (shape, _) in enumerate(TRAINING)}
        scenario = Scenario(
            space,
            output_directory=Path(folder),
            n_trials=2 * BUDGET,
            instances=list(features),
            instance_features=features,
            seed=seed,
        )
        intensifier = AlgorithmConfigurationFacade.get_intensifier(scenario, max_config_calls=most_calls)
        # Most settings lose after one run. With a new forest for every 8, as is the default, a seed takes ten minutes.
        selector = AlgorithmConfigurationFacade.get_config_selector(scenario, retrain_after=32)
        facade = AlgorithmConfigurationFacade(
            scenario, target, intensifier=intensifier, config_selector=selector, logging_level=logging.ERROR
        )
        # `optimize` would write the whole history to disk after every run, which takes far longer than the runs.
        facade.optimizer.save = lambda: None
        # SMAC3 asks its forest about one setting at a time, each time on new threads, and compares settings by
        # converting them anew. These shortcuts give the same choices sooner.
        cs.Configuration.__eq__ = _is_same
        facade._config_selector._get_x_best = functools.partial(_likeliest, facade._model)
        with joblib.parallel_config(backend="sequential"):
            return plain(facade.optimize())


def _is_same(first: Any, second: Any) -> bool:
    if second is None:
        return False
    for config in (first, second):
        if not hasattr(config, "converted"):
            config.converted = dict(config)
    return bool(first.converted == second.converted)


def _likeliest(model: Any, settings: np.ndarray) -> tuple[np.ndarray, float]:
    costs = model.predict_marginalized(settings)[0][:, 0]
    return settings[costs.argmin()], costs.min()


def held_out_rate(settings: Settings) -> float:
    job = {
        "problem": {"name": PROBLEM},
        "solver": {"name": "de", "max_evaluations": 4000, **settings},
        "sweep": {"shape": [0, 1, 2], "instance": [3, 4]},
        "runs": {"count": SCORING_RUNS, "seed": 1000},
    }
    with tempfile.TemporaryDirectory() as folder:
        store = hpcopt.run(job, Path(folder, "s.h5"), quiet=True).store
        return float((hpcopt.load(store, "cost").cost <= 0.001).mean())


def rate(name: str, tune: Callable[[int], Settings], seed: int) -> float:
    """The peers take minutes, so each result is kept among the stores."""
    if not (kept := stores() / f"tuning, {name}, {seed}.json").exists():
        settings = tune(seed)
        kept.write_text(json.dumps([held_out_rate(settings), settings]))
    return float(json.loads(kept.read_text())[0])


TUNERS: dict[str, Callable[[int], Settings]] = {
    "hpcopt": ours,
    "TPE, 6 runs a trial": functools.partial(tpe, repeats=1),
    "SMAC3, at most 48 runs a setting": functools.partial(smac, most_calls=48),
}


def measure() -> list[Row]:
    rows = []
    for name, tune in TUNERS.items():
        rates = 100 * np.array([rate(name, tune, seed) for seed in SEEDS])
        rows.append(
            {
                "tuner": name,
                "runs": BUDGET if tune is ours else 2 * BUDGET,
                "held-out hit rate, %": rates.mean(),
                "its standard error": rates.std(ddof=1) / len(rates) ** 0.5,
                "worst seed": rates.min(),
            }
        )
    return rows
