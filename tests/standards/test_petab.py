"""Synthetic PEtab problems against exact likelihoods and the petab library."""

import numpy as np
import pandas as pd
import petab.v1
import pytest
from commands import assert_same_results, hpcopt_in
from scipy import optimize, stats
from standards.sbml_files import petab_of

import hpcopt
from hpcopt import analysis
from hpcopt.job import load_job

# A is made at the rate `inflow` and decays at the rate k, so it tends to inflow / k.
MODEL = {
    "species": {"A": 1},
    "values": {"k": 1, "inflow": 0},
    "reactions": {"r": ("A", "", "k * A"), "s": ("", "A", "inflow")},
}
TABLES = {
    "conditions": "conditionId|inflow\n rest|1\n fed|lambda",
    "observables": "observableId|observableFormula|noiseFormula\n y|A|0.5",
    "measurements": """observableId|preequilibrationConditionId|simulationConditionId|time|measurement
        y|rest|fed|1|1.2\n y|rest|fed|inf|1.6\n y||fed|1|1.3\n y||rest|inf|0.4""",
    "parameters": """parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate
        k|log10|0.01|100|2|1\n lambda|lin|0|10|3|1""",
}
DATA = np.array([1.2, 1.6, 1.3, 0.4])


def means(k, inflow):
    return np.array(
        [(inflow + (1 - inflow) * np.exp(-k)) / k, inflow / k, inflow / k + (1 - inflow / k) * np.exp(-k), 1 / k]
    )


def problem(folder, **tables):
    return petab_of(folder, MODEL, **TABLES | tables)


@pytest.mark.parametrize("family", ["normal", "laplace"])
@pytest.mark.parametrize("scale", ["lin", "log", "log10"])
def test_each_noise_has_the_likelihood_of_the_petab_library(tmp_path, scale, family):
    heading = "observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution"
    file = problem(tmp_path, observables=f"{heading}\n y|A|0.1 * k + 0.2|{scale}|{family}")
    ks = [0.5, 2]
    for k, found in zip(ks, hpcopt.likelihood(file)({"k": ks}), strict=True):
        rows = zip(DATA, means(k, 3), strict=True)
        exact = sum(petab.v1.calculate_single_llh(y, mean, scale, family, 0.1 * k + 0.2) for y, mean in rows)
        assert found == pytest.approx(exact, rel=1e-6)


PRIORS = {
    "parameterScaleNormal|-0.5;0.1": lambda k: stats.norm.logpdf(np.log10(k), -0.5, 0.1),
    "parameterScaleLaplace|-0.5;0.2": lambda k: stats.laplace.logpdf(np.log10(k), -0.5, 0.2),
    "logNormal|-1;0.3": lambda k: stats.lognorm.logpdf(k, 0.3, scale=np.exp(-1)),
    "logLaplace|-1;0.6": lambda k: stats.loglaplace.logpdf(k, 1 / 0.6, scale=np.exp(-1)),
    "normal|1;0.2": lambda k: stats.norm.logpdf(k, 1, 0.2),
    "uniform|0.1;0.9": lambda k: stats.uniform.logpdf(k, 0.1, 0.8),
    "parameterScaleUniform|-1;0": lambda k: stats.uniform.logpdf(np.log10(k), -1, 1),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("prior", PRIORS)
def test_a_prior_gives_the_mode_and_the_posterior_that_petab_defines(tmp_path, prior):
    heading = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
    rows = (
        f"{heading}|objectivePriorType|objectivePriorParameters\n k|log10|0.01|100|2|1|{prior}\n lambda|lin|0|9|3|0||"
    )
    file, ks = problem(tmp_path, parameters=rows), np.geomspace(0.01, 100, 200_001)
    logs = PRIORS[prior](ks) + stats.norm.logpdf(DATA[:, None], means(ks, 3), 0.5).sum(axis=0)
    assert hpcopt.fit(file, starts=4, intervals="none", bootstrap=0).values["k"] == pytest.approx(
        ks[logs.argmax()], 1e-3
    )
    if prior.startswith(("parameterScaleN", "logN")):
        weights = np.exp(logs) * (1 if prior.startswith("parameterScale") else ks)
        draws = hpcopt.fit(file, starts=4, intervals="posterior").draws.k.values
        assert draws.mean() == pytest.approx(np.average(ks, weights=weights), abs=0.05 * draws.std())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_meets_scipy_and_is_exported_as_a_table_that_petab_reads(tmp_path):
    found = hpcopt.fit(file := problem(tmp_path), starts=8)
    exact = optimize.least_squares(lambda x: means(*x) - DATA, [2, 3], xtol=1e-12).x
    assert list(found.values.values()) == pytest.approx(exact, rel=1e-3)
    assert found.forecast["mean"].sel(column="y in rest at steady state").values[0] == pytest.approx(1 / exact[0], 1e-3)
    assert found.figure().axes[0].get_title() == "y in fed"
    fixed = hpcopt.fit(file, starts=4, parameters={"lambda_": 4}, bootstrap=0)
    table = pd.read_csv(analysis.export(fixed.store, tmp_path / "parameters.tsv"), sep="\t", index_col=0)
    assert table.loc["lambda"].tolist() == ["lin", 0, 10, 4, 0]
    assert hpcopt.likelihood(file)({}) == pytest.approx(-fixed.cost, abs=1e-9)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"measurements": TABLES["measurements"].replace("y||fed", "z||fed")}, "not a valid PEtab problem.*z"),
        ({"measurements": TABLES["measurements"].replace("|1|1.2", "|-1|1.2")}, "row 2: the time is negative"),
        ({"measurements": TABLES["measurements"].replace("|1|1.2", "|1|1,2")}, "row 2 .* '1,2' as its measurement"),
        ({"measurements": TABLES["measurements"].replace("|1|1.2", "|1|inf")}, "row 2 .* 'inf' as its measurement"),
        ({"parameters": TABLES["parameters"].replace("0.01|100", "0,01|100")}, "row 2 .* '0,01' as its lowerBound"),
        ({"parameters": TABLES["parameters"].replace("0.01|100", "0.01|")}, "estimated, but its upperBound is blank"),
        ({"observables": "observableId|observableFormula|noiseFormula\n y|__import__('os')|1"}, "PEtab problem"),
        ({"parameters": TABLES["parameters"].replace("0.01|100", "0.01|inf")}, "the parameter k: .*inf"),
        ({"conditions": "conditionId;inflow\n rest;1"}, "cannot be read as a PEtab problem.*conditionId"),
    ],
)
def test_bad_tables_are_named(tmp_path, tables, message):
    with pytest.raises(hpcopt.InputError, match=message):
        load_job({"fit": {"petab": problem(tmp_path, **tables)}})


def test_keys_that_the_tables_settle_are_refused(tmp_path):
    with pytest.raises(hpcopt.InputError, match=r"fit\.free cannot be set"):
        load_job({"fit": {"petab": problem(tmp_path), "free": {"k": [1, 2]}}})
    with pytest.raises(hpcopt.InputError, match="both name the model"):
        load_job({"problem": {"name": "sir1p"}, "fit": {"petab": problem(tmp_path)}})


def test_the_example_is_the_same_on_any_ranks(tmp_path):
    hpcopt.example("petab", tmp_path)
    for ranks in (1, 2):
        hpcopt_in(tmp_path, "run", "petab.toml", "-o", f"{ranks}.h5", "--set", "runs.count=16", ranks=ranks)
    assert_same_results(tmp_path / "1.h5", tmp_path / "2.h5")
    found = analysis.estimates(tmp_path / "1.h5").sel(parameter=["Vmax", "Km", "gain"])
    assert ((found.lower < [0.8, 2.5, 3]) & (found.upper > [0.8, 2.5, 3])).all()
