import ast
import shutil

import numba
import pytest
from commands import ROOT

from hpcopt.becodis import simulation
from hpcopt.compiler import sources
from hpcopt.compiler.kernel import kernel
from hpcopt.solvers import cmaes, de
from hpcopt.solvers.wasfga import variation
from hpcopt.usercode.scalar.cache import cached

DEFINITIONS = ast.FunctionDef | ast.ClassDef


def test_a_numba_whose_private_parts_have_changed_costs_only_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCOPT_CACHE", str(tmp_path))
    assert cached(lambda x: x + 1, "cached")(1) == 2
    assert len(list(tmp_path.iterdir())) == 1
    monkeypatch.delattr(numba.core.compiler.CompileResult, "_rebuild")
    monkeypatch.delattr(numba.core.compiler.CompileResult, "_reduce")
    with pytest.warns(UserWarning, match="every process compiles for itself") as caught:
        assert cached(lambda x: x + 1, "cached")(2) == 3
    assert len(caught) == 2  # on loading, and on saving


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Changes a file in a copy of the package, which the cache then takes for the real one."""
    shutil.copytree(ROOT / "hpcopt", tmp_path / "hpcopt", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(sources, "_ROOT", tmp_path)

    def append_to(file):
        with open(tmp_path / "hpcopt" / file, "a") as source:
            source.write("# edited\n")
        forget()

    def forget():
        for function in (sources._read, sources._text, sources.text_hash):
            function.cache_clear()

    yield append_to
    forget()


def test_an_edit_renames_the_cached_code_of_just_those_kernels_that_it_can_reach(edit):
    def shuffle(x):
        return draw(x)

    def calling(function):
        return kernel(lambda x: function(x))

    draw = variation.scattered
    kernels = {"de": de.step, "cmaes": cmaes.step, "ebola": simulation._integrate, "closure": calling(shuffle)}

    def files():
        return {name: one.symbol() for name, one in kernels.items()}

    for file, expected in {
        "solvers/de.py": {"de"},
        "solvers/generations.py": {"de", "cmaes"},
        "becodis/travel.py": {"ebola"},
        "solvers/wasfga/variation.py": {"closure"},
        "kernels/streams.py": {"de", "cmaes", "closure"},
        "compiler/statements.py": set(kernels),
        "problems/fit/series.py": set(),
        "models/builtin/sir1p.py": set(),
    }.items():
        before = files()
        edit(file)
        assert {name for name, path in files().items() if path != before[name]} == expected, file


def test_every_import_that_sets_a_global_is_followed():
    for file in (ROOT / "hpcopt").glob("*/**/*.py"):
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        nodes = [node for node in ast.parse(file.read_bytes()).body if not isinstance(node, DEFINITIONS)]
        nodes = [node for node in nodes if "TYPE_CHECKING" not in ast.unparse(getattr(node, "test", ast.Pass()))]
        imported = {
            f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")
            for outer in nodes
            for node in ast.walk(outer)
            if isinstance(node, ast.Import | ast.ImportFrom)
            for alias in node.names
        }
        assert {name for name in imported if name.startswith("hpcopt")} <= set(sources._read(module)[1]), file
