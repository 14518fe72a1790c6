"""The shape that docs/architecture.md draws."""

import ast
import collections
import re

from commands import ROOT

PACKAGE = ROOT / "hpcopt"
FILES = {file.relative_to(PACKAGE): file.read_text("utf-8") for file in sorted(PACKAGE.rglob("*.py"))}
MAY_IMPORT = {
    "introspection": set(),
    "parameters": set(),
    "kernels": set(),
    "store": set(),
    "tables": set(),
    "cluster": set(),
    "usercode": {"kernels"},
    "models": {"usercode", "kernels"},
    "problems": {"models", "usercode", "kernels", "tables", "store"},
    "solvers": {"problems", "usercode", "kernels"},
    "inference": {"solvers", "problems", "usercode", "kernels", "store"},
    "tasks": {"inference", "solvers", "problems", "usercode", "store"},
    "job": {"planning", "tasks", "solvers", "problems", "kernels", "tables", "store"},
    "engine": {"store"},
    "analysis": {"store"},
    "planning": {"engine", "analysis", "store"},
    "becodis": {"problems", "usercode", "kernels", "tables", "analysis"},
    "api": {"job", "planning", "tasks", "solvers", "problems", "models", "engine", "store", "analysis", "cluster"},
    "cli": {"api", "analysis", "engine", "cluster"},
}


FOUNDATIONS = {"introspection", "parameters"}  # Every folder may import these.


def box_of(parts):
    return "becodis" if "becodis" in parts[:2] else parts[0]


def imports(text):
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import"
            for alias in node.names:
                package, *parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if package == "hpcopt":
                    yield parts


def files_with(pattern):
    return {str(file) for file, text in FILES.items() if re.search(pattern, text, re.IGNORECASE)}


def test_imports_point_one_way():
    assert {box_of(file.parts) for file in FILES if len(file.parts) > 1} == MAY_IMPORT.keys()
    wrong = [
        (str(file), box_of(parts))
        for file, text in FILES.items()
        if (box := box_of(file.parts)) in MAY_IMPORT
        for parts in imports(text)
        if box_of(parts) in MAY_IMPORT.keys() - MAY_IMPORT[box] - FOUNDATIONS - {box}
    ]
    assert wrong == []


def test_solvers_know_no_way_of_posing_a_problem():
    used = {
        parts[1]
        for file, text in FILES.items()
        for parts in imports(text)
        if (file.parts[0], parts[0]) == ("solvers", "problems")
    }
    assert used == {"base", "objective", "likelihood", "variables"}


def test_only_the_catalogue_knows_be_codis():
    assert {file for file in files_with("be-?codis") if not file.startswith("models/becodis/")} == {"catalogue.py"}


def test_nothing_switches_on_the_kind_of_job():
    assert files_with(r"(study|about|description)\.kind (==|!=|in|not in) ") == set()
    assert files_with(r"[\"']multistart[\"']") == {"store/study.py", "tasks/optimise.py"}


def test_no_two_classes_share_a_name():
    nodes = (node for text in FILES.values() for node in ast.walk(ast.parse(text)))
    counts = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
