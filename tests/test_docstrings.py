"""Every public name says what its arguments are, has an example that runs, and has real types."""

import doctest
import inspect
import re

import pandas
import pytest

import hpcopt
from hpcopt.analysis import fronts

PUBLIC = {
    name: found
    for module in (hpcopt, hpcopt.analysis, fronts)
    for name in module.__all__
    if callable(found := getattr(module, name))
} | {"Store": hpcopt.store.Store}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Shared, so that a store which several examples make is computed once."""
    return tmp_path_factory.mktemp("examples")


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.long
def test_its_example_gives_what_it_shows(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {"hpcopt": hpcopt, "pandas": pandas}, name, None, None
    )
    assert any(line.want for line in example.examples)
    said = []
    assert not doctest.DocTestRunner().run(example, out=said.append).failed, "".join(said)


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith("Error")])
def test_its_arguments_are_described_and_typed(name):
    signature = inspect.signature(PUBLIC[name])
    entries = re.findall(r"^ +([\w*, ]+): ", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
    assert signature.parameters.keys() <= set(re.findall(r"\w+", " ".join(entries)))
    types = [one.annotation for one in signature.parameters.values() if one.kind is not one.VAR_KEYWORD]
    types += [signature.return_annotation] if inspect.isfunction(PUBLIC[name]) else []
    types = types[name == "Parameter" :]  # hpcopt's own parameters also have text and lists as defaults
    assert not {"typing.Any", "Any", str(inspect.Parameter.empty)} & set(map(str, types))
