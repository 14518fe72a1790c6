"""The public test suites of SBML and PEtab, and published PEtab problems."""

import libsbml
import numpy as np
import pandas as pd
import pytest
import yaml

import hpcopt

LOG_LIKELIHOODS = {
    "Bachmann": 418.40573, "Bertozzi": -158.86427, "Blasi": 642.82689, "Boehm": -138.222, "Borghans": 83.32372,
    "Brannmark": -141.88911, "Bruno": 46.68818, "Crauste": -190.965, "Fiedler": 58.5839, "Fujita": 53.08378,
    "Lucarelli": -1681.60599, "Sneyd": 319.79178, "Zheng": 278.33353,
}  # fmt: skip


def benchmark(data_folder, name):
    (file,) = data_folder.glob(f"petab/benchmarks/{name}_*/*.yaml")
    return str(file)


def misses(file):
    """List the variables of a semantic case that are outside its tolerances."""
    stem, document = str(file).rpartition("-sbml")[0], libsbml.readSBML(str(file))
    with open(f"{stem}-settings.txt") as lines:
        settings = {key: text.replace(",", " ").split() for key, _, text in (line.partition(":") for line in lines)}
    duration, steps, atol, rtol = (float(settings[key][0]) for key in ("duration", "steps", "absolute", "relative"))
    found, model = hpcopt.trajectory(str(file), duration=duration, samples=int(steps) + 1), document.getModel()
    expected, wrong = pd.read_csv(f"{stem}-results.csv").rename(columns=str.strip), []
    for name in settings["variables"]:
        values = found.sel(state=name).values if name in found.state else model.getParameter(name).getValue()
        if (species := model.getSpecies(name)) and species.getCompartment() in found.state:
            home = model.getCompartment(species.getCompartment())
            is_amount = species.getHasOnlySubstanceUnits() or home.getSpatialDimensionsAsDouble() == 0
            values = values * found.sel(state=home.getId()).values ** ((name in settings["amount"]) - is_amount)
        wrong += [(file.name, name)] * (not np.allclose(values, expected[name], rtol, atol, equal_nan=True))
    return wrong


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_semantic_cases_of_sbml(data_folder):
    files = sorted(data_folder.glob("sbml/*-sbml-l3v2.xml"))
    assert len(files) >= 150
    assert [miss for file in files for miss in misses(file)] == []


@pytest.mark.parametrize("case", [f"{number:04}" for number in range(1, 21)])
def test_the_cases_of_petab(data_folder, case):
    folder = data_folder / "petab/suite" / case
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    assert hpcopt.likelihood(str(folder / f"_{case}.yaml"))({}) == pytest.approx(solution["llh"], abs=1e-5)


@pytest.mark.parametrize("name", LOG_LIKELIHOODS)
def test_published_problems_have_their_log_likelihoods(data_folder, name):
    assert hpcopt.likelihood(benchmark(data_folder, name))({}) == pytest.approx(LOG_LIKELIHOODS[name], abs=0.002)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["Boehm", "Bruno", "Fiedler", "Sneyd", "Crauste"])
def test_published_problems_are_fitted_from_their_bounds(data_folder, name):
    """On Crauste's, a descent by differences alone ends at 190.9665."""
    found = hpcopt.fit(file := benchmark(data_folder, name), intervals="none", bootstrap=0)
    assert found.cost <= 1e-4 - LOG_LIKELIHOODS[name]
    assert hpcopt.likelihood(file)(found.values) == pytest.approx(-found.cost, abs=1e-4)
