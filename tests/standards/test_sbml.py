"""Synthetic SBML models against exact solutions, and files that must be refused."""

import math
import subprocess
import sys
from pathlib import Path

import libsbml
import numpy as np
import pytest
import xarray as xr
from commands import JOBS, assert_same_results, hpcopt_in
from in_process import fill
from scipy import stats
from standards.sbml_files import document_of, written

import hpcopt

T = np.linspace(0, 4, 5)
DECAY = {"species": {"A": 2}, "values": {"k": 0.5}, "reactions": {"r": ("A", "", "cell * k * A")}}
GROWING = {"sizes": {"cell": 2}, "rates": {"cell": 1}}
CLOCK = {"rates": {"x": 1}, "values": {"x": 0, "a": 1, "b": 2}}
CASES = {
    "a growing compartment dilutes what it holds": (
        {**GROWING, "species": {"A": 3, "B": {"InitialAmount": 4, "Constant": True}}},
        {"A": 6 / (2 + T), "B": 4 / (2 + T)},
    ),
    "a reaction changes amounts": (
        DECAY | GROWING,
        {"A": 4 * np.exp(-T / 2) / (2 + T), "A_amount": 4 * np.exp(-T / 2)},
    ),
    "a rate rule sets the change of a concentration, whatever a rule does to its compartment": (
        {"species": {"A": 3, "B": 3}, "rules": {"cell": "1 + time + A"}, "rates": {"A": "-A / 2"}},
        {"A": 3 * np.exp(-T / 2), "B": 12 / (1 + T + 3 * np.exp(-T / 2))},
    ),
    "rateOf": (
        DECAY | GROWING | {"values": {"k": 0, "v": None}, "rules": {"v": "rateOf(A)"}},
        {"v": -4 / (2 + T) ** 2},
    ),
    "a conversion factor and a changing stoichiometry": (
        {
            "species": {"A": {"InitialAmount": 0, "ConversionFactor": "f"}},
            "values": {"f": 3},
            "reactions": {"r": ("", {"A": "n"}, "1")},
            "rules": {"n": "time"},
        },
        {"A": 1.5 * T**2},
    ),
    "initial assignments in any order": (
        DECAY
        | {"values": {"k": None, "j": None}, "initial": {"k": "1 / A", "A": "2 * j", "j": "half(4)"}}
        | {"functions": {"half": "lambda(k, k / 2)"}},
        {"A": 4 * np.exp(-T / 4), "k": 0.25},
    ),
    "ids that a job cannot use": (
        {
            "values": {"lambda": 2, "duration": 3, "_x": 1, "p": 1, "t": 1, "y": 0},
            "rates": {"y": "duration * _x * p * t"},
        },
        {"y": 3 * T},
    ),
    "a strict trigger turns after its time": (
        CLOCK | {"events": [("time > 2", {"a": 5}), ("time >= 2", {"b": 5}), ("time > 0", {"x": 10})]},
        {"a": [1, 1, 1, 5, 5], "b": [2, 2, 5, 5, 5], "x": 10 + T},
    ),
    "a trigger that is true from the start": (
        CLOCK | {"events": [("x < 9", {"a": 5}, "false before"), ("x < 9", {"b": 5}), ("a > 4", {"x": 1})]},
        {"a": 5, "b": 2, "x": 1 + T},
    ),
    "events at one time see the values before them": (
        CLOCK | {"events": [("x > 1.5", {"a": "b"}), ("x > 1.5", {"b": "a"})]},
        {"a": [1, 1, 2, 2, 2], "b": [2, 2, 1, 1, 1]},
    ),
    "or else those after": (
        CLOCK | {"events": [("x > 1.5", {"a": "a + 1"}, "late values"), ("x > 1.5", {"a": "a + 1"}, "late values")]},
        {"a": [1, 1, 3, 3, 3]},
    ),
    "an event may be undone": (
        CLOCK | {"events": [("x > 1.5 && a < 2", {"a": 3, "b": "b + 1"}, "fleeting", "late values")] * 2},
        {"b": [2, 2, 3, 3, 3]},
    ),
    "a jump in size keeps the amounts": (
        {
            "species": {"A": 4, "B": 4},
            "rates": {"B": 0},
            "events": [("time > 0.5", {"cell": 2}), ("time > 2.5", {"A": 7})],
        },
        {"A": [4, 2, 2, 7, 7], "B": [4, 2, 2, 2, 2]},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_model_has_its_exact_solution(tmp_path, case):
    parts, expected = CASES[case]
    found = hpcopt.trajectory(written(tmp_path, **parts), duration=4, samples=5)
    for name, values in expected.items():
        assert found.sel(state=name).values == pytest.approx(np.broadcast_to(values, 5), rel=1e-6), name


def test_each_function_of_mathml(tmp_path):
    x = 0.5
    exact = {
        "log(2, 8 * x)": 2, "log10(200 * x)": 2, "ln(x)": math.log(x), "root(3, 16 * x)": 2, "sqrt(8 * x)": 2,
        "factorial(8 * x)": 24, "quotient(-7, 4 * x)": -3, "rem(-7, 4 * x)": -1, "min(3, x, 2)": x, "max(x, 0, -1)": x,
        "ceil(x) + floor(-x) + abs(-x)": x, "implies(x > 1, false) + xor(true, x < 1, true) + !(x == 1)": 3,
        "lt(0, x, 1) + 2 * lt(0, x, 0.2) + 4 * (x != 1)": 5, "piecewise(1, x > 1, 2, x > 0, 3)": 2, "-x^2": -0.25,
        "pi * exponentiale": math.pi * math.e, "avogadro": 6.02214179e23, "sec(x)": 1 / math.cos(x),
        "csc(x)": 1 / math.sin(x), "cot(x)": 1 / math.tan(x), "sech(x)": 1 / math.cosh(x), "csch(x)": 1 / math.sinh(x),
        "coth(x)": 1 / math.tanh(x), "arcsec(4 * x)": math.acos(x), "arccsc(4 * x)": math.asin(x),
        "arccot(-4 * x)": math.atan(-x), "arcsinh(-x)": math.asinh(-x), "arccosh(4 * x)": math.acosh(2),
        "arctanh(x)": math.atanh(x), "arcsech(x)": math.acosh(2), "arccsch(x)": math.asinh(2),
        "arccoth(4 * x)": math.atanh(x),
    }  # fmt: skip
    rules = {f"y{number}": text for number, text in enumerate(exact)}
    found = hpcopt.trajectory(written(tmp_path, values=dict.fromkeys(rules) | {"x": x}, rules=rules), samples=2)
    assert dict(zip(exact, found.sel(state=list(rules)).values[:, 1], strict=True)) == pytest.approx(exact, rel=1e-12)


def test_parameters_and_initial_values_are_set_as_the_file_declares_them(tmp_path):
    parts = DECAY | {"species": {"A": 2, "B": {"InitialAmount": 6}}, "values": {"k": None}}
    found = hpcopt.trajectory(file := written(tmp_path, **parts), k=1, A=5, cell=3, B_amount=12)[:, -1]
    assert found.sel(state=["A", "B"]).values == pytest.approx([5 / math.e, 4])
    with pytest.raises(hpcopt.InputError, match=r"model\.xml has no value for k"):
        hpcopt.trajectory(file)


@pytest.mark.parametrize("method", ["gillespie", "binomial"])
def test_a_reversible_reaction_is_run_at_random_in_both_directions(tmp_path, method):
    parts = {"sizes": {"cell": 4}, "species": {"A": 5, "B": 0}, "reactions": {"r": ("A", "B", "cell * (3 * A - B)")}}
    problem = {"name": written(tmp_path, **parts), "method": method, "duration": 3, "dt": 0.002}
    fill({"problem": problem, "simulate": {}, "runs": {"count": 4000, "keep": ["final"]}}, tmp_path / "a.h5")
    counts = 4 * xr.load_dataset(tmp_path / "a.h5", engine="h5netcdf").final.sel(state="A").values
    exact = stats.binom(20, 0.25)
    assert (counts.mean(), counts.var()) == pytest.approx((exact.mean(), exact.var()), rel=0.06)
    assert np.mean(counts <= 3) == pytest.approx(exact.cdf(3), abs=0.02)


def with_math(element, text):
    element.setMath(libsbml.parseL3Formula(text))


def with_package(document):
    document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    document.setPackageRequired("comp", True)


def with_fast_reaction(document):
    assert document.setLevelAndVersion(3, 1, False)
    document.getModel().getReaction(0).setFast(True)


EVENTS = {"events": [("time > 1", {"A": 1}), ("time > 2", {"A": 2})]}
REFUSED = {
    "line \\d+: the model has a delay": ({"rules": {"k": "delay(A, 1)"}}, None),
    "an algebraic rule": ({}, lambda one: with_math(one.getModel().createAlgebraicRule(), "A - 1")),
    "a constraint": ({}, lambda one: with_math(one.getModel().createConstraint(), "A < 1")),
    "an event with a delay": (EVENTS, lambda one: with_math(one.getModel().getEvent(0).createDelay(), "1")),
    "an event with a priority": (EVENTS, lambda one: with_math(one.getModel().getEvent(0).createPriority(), "1")),
    "the SBML package comp": ({}, with_package),
    "the fast reaction r": ({}, with_fast_reaction),
    "no kinetic law for the reaction r": ({}, lambda one: one.getModel().getReaction(0).unsetKineticLaw()),
    "has nothing, which the model does not define": ({"rules": {"k": "nothing"}}, None),
    "depends on k itself": ({"rules": {"k": "2 * k"}}, None),
    "a call of f, which calls itself": ({"rules": {"k": "f(1)"}, "functions": {"f": "lambda(x, f(x))"}}, None),
    "both a rule and a reaction that change A": ({"rates": {"A": 1}}, None),
    "tests the time for equality": ({"events": [("time == 1", {"A": 1})]}, None),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_simulated_is_refused_by_name(tmp_path, message):
    parts, change = REFUSED[message]
    document = document_of(**DECAY | parts)
    if change:
        change(document)
    with pytest.raises(hpcopt.InputError, match=message):
        hpcopt.trajectory(written(tmp_path, document))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"rates": {"k": 1}}, "k has a rate rule"),
        ({"reactions": {"r": ({"A": 1.5}, "", "A")}}, "no fixed whole number"),
        ({"reactions": {"r": ("A", "", "exp(A - 1)")}}, "no plain difference"),
        ({"species": {"A": 2.5}}, "A_amount begins at 2.5"),
    ],
)
def test_what_cannot_be_run_at_random_is_named(tmp_path, parts, message):
    with pytest.raises(hpcopt.InputError, match=message):
        hpcopt.trajectory(written(tmp_path, **DECAY | parts), method="gillespie")


def test_a_file_may_be_saved_in_any_way_and_a_broken_one_is_explained(tmp_path):
    text, file = (JOBS / "enzyme.xml").read_text(), tmp_path / "Model.SBML"
    expected = hpcopt.trajectory(str(JOBS / "enzyme.xml"))
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        file.write_text(text.replace("made-up", "café").replace("UTF-8", encoding), encoding, newline="\r\n")
        assert hpcopt.trajectory(str(file)).equals(expected)
    for broken in (text[:900], "", "<html></html>", text.replace("<ci>Km</ci>", "<ci>Km<ci>")):
        file.write_text(broken)
        with pytest.raises(hpcopt.InputError, match=r"Model\.SBML.*(not valid SBML|no SBML model)"):
            hpcopt.trajectory(str(file))


def test_without_the_extra_a_job_says_what_to_install():
    code = f"import sys, hpcopt; sys.modules['libsbml'] = None; hpcopt.trajectory({str(JOBS / 'enzyme.xml')!r})"
    assert (
        'pip install ".[sbml]"' in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )


def test_the_example_is_the_same_on_any_ranks_and_its_store_knows_its_model(tmp_path):
    hpcopt.example("sbml", tmp_path)
    hpcopt_in(tmp_path, "run", "sbml.toml", "-o", "one.h5")
    hpcopt_in(tmp_path, "run", "sbml.toml", "-o", "two.h5", ranks=2)
    assert_same_results(tmp_path / "one.h5", tmp_path / "two.h5")
    text = (file := Path(tmp_path, "enzyme.xml")).read_text()
    file.write_text(text.replace("made-up", "synthetic"))
    assert hpcopt.run(tmp_path / "sbml.toml", tmp_path / "one.h5", quiet=True).done == 600
    file.write_text(text.replace('id="Km" value="1"', 'id="Km" value="2"'))
    with pytest.raises(hpcopt.HpcoptError, match="the SBML model"):
        hpcopt.run(tmp_path / "sbml.toml", tmp_path / "one.h5", quiet=True)
