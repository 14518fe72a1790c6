"""The shape that docs/architecture.md draws."""

import ast
import collections
import functools
import graphlib
import re

import pytest
from commands import ROOT

PACKAGE = ROOT / "hpcopt"
FILES = {file.relative_to(PACKAGE): file.read_text("utf-8") for file in sorted(PACKAGE.rglob("*.py"))}
MAY_IMPORT = {
    "introspection": set(),
    "parameters": set(),
    "compiler": set(),
    "store": set(),
    "tables": set(),
    "cluster": set(),
    "kernels": {"compiler"},
    "usercode": (COMPILED := {"kernels", "compiler"}),
    "system": {"usercode", *COMPILED},
    "stepping": {"system", *COMPILED},
    "models": {"stepping", "system", "usercode"},
    "simulation": {"models", "stepping", "system", "usercode", "kernels"},
    "problems": {"simulation", "models", "stepping", "system", "usercode", "tables", "store", *COMPILED},
    "solvers": {"problems", "stepping", "usercode", *COMPILED},
    "sampling": COMPILED,
    "inference": {"planning", "sampling", "solvers", "problems", "simulation", "stepping", "usercode", "store"},
    "tasks": {"inference", "solvers", "problems", "usercode", "store"},
    "sbml": {"problems", "models", "system", "usercode", "tables"},
    "job": {"sbml", "planning", "tasks", "solvers", "problems", "usercode", "tables", "store"},
    "engine": {"store"},
    "analysis": {"store"},
    "planning": {"engine", "analysis", "store"},
    "becodis": {"problems", "stepping", "usercode", *COMPILED, "tables", "analysis"},
    "api": {
        "job",
        "planning",
        "tasks",
        "solvers",
        "problems",
        "simulation",
        "models",
        "engine",
        "store",
        "analysis",
        "cluster",
    },
    "cli": {"api", "analysis", "engine", "cluster"},
}


FOUNDATIONS = {"introspection", "parameters"}  # Every folder may import these.

UNMISTAKABLE_KINDS = {"multistart", "calibration", "simulation"}
KINDS = UNMISTAKABLE_KINDS | {"fit", "function", "command"}  # These three also name sections of a job.
HOLDS_A_KIND = re.compile(r"(study|about|description|facts)$", re.IGNORECASE)
# These functions read a job's kind once each, to copy it or to compare the kinds of two stores.
PASS_THE_KIND_ON = [
    "job/job.py: __init__",
    "problems/fit/problem.py: facts",
    "store/growth.py: differences",
    "tasks/guarded.py: describe",
]
parsed = functools.cache(ast.parse)


@functools.cache
def nodes_of(text):
    return list(ast.walk(parsed(text)))


def imports(text):
    for node in nodes_of(text):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import"
            for alias in node.names:
                package, *parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if package == "hpcopt":
                    yield parts


def files_with(pattern):
    return {str(file) for file, text in FILES.items() if re.search(pattern, text, re.IGNORECASE)}


def test_imports_point_one_way():
    assert {file.parts[0] for file in FILES if len(file.parts) > 1} == MAY_IMPORT.keys()
    wrong = [
        (str(file), parts[0])
        for file, text in FILES.items()
        if (box := file.parts[0]) in MAY_IMPORT
        for parts in imports(text)
        if parts[0] in MAY_IMPORT.keys() - MAY_IMPORT[box] - FOUNDATIONS - {box}
    ]
    assert wrong == []


def test_solvers_know_no_way_of_posing_a_problem():
    used = {
        parts[1]
        for file, text in FILES.items()
        for parts in imports(text)
        if (file.parts[0], parts[0]) == ("solvers", "problems")
    }
    assert used == {"base", "objective", "ensembles", "likelihood", "variables"}


def test_only_one_folder_imports_numba():
    assert {file.rpartition("/")[0] for file in files_with(r"\n *(from|import) numba")} == {"usercode/scalar"}


def test_only_the_catalogue_knows_be_codis():
    assert {file for file in files_with("be-?codis") if not file.startswith("becodis/")} == {"catalogue.py", "moved.py"}


def readings_of_a_jobs_kind(text):
    """Yield the innermost function around each use of a job's kind, apart from those that only show it in a text."""

    def visit(node, function):
        if isinstance(node, ast.FormattedValue) and isinstance(node.value, ast.Attribute):
            return
        if isinstance(node, ast.Attribute) and node.attr == "kind" and HOLDS_A_KIND.search(ast.unparse(node.value)):
            yield function
        # Whatever a kind is held in, a switch has to spell one out.
        tested = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        tested += [node.pattern] if isinstance(node, ast.match_case) else []
        spelt = {part.value for one in tested for part in ast.walk(one) if isinstance(part, ast.Constant)}
        if spelt & UNMISTAKABLE_KINDS or (spelt & KINDS and re.search(r"\bkind\b", ast.unparse(node))):
            yield function
        for child in ast.iter_child_nodes(node):
            yield from visit(child, node.name if isinstance(node, ast.FunctionDef) else function)

    return visit(parsed(text), "") if re.search("kind|" + "|".join(UNMISTAKABLE_KINDS), text) else ()


def test_nothing_switches_on_the_kind_of_job():
    found = [f"{file}: {function}" for file, text in FILES.items() for function in readings_of_a_jobs_kind(text)]
    assert found == PASS_THE_KIND_ON
    assert files_with(r"[\"']multistart[\"']") == {"store/study.py", "problems/base.py"}


@pytest.mark.parametrize(
    "switch",
    [
        "if 'fit' == store.study.kind: pass",
        "kind = job.task.description.kind",
        "VIEWS[self._study.kind]",
        "match old.kind:\n case 'calibration': pass",
        "header['kind'] in ('fit', 'function')",
        "f'{study.kind == wanted}'",
    ],
)
def test_a_switch_on_the_kind_of_job_is_found_however_it_is_spelt(switch):
    assert list(readings_of_a_jobs_kind(switch))


def test_no_modules_import_each_other():
    """Imports inside functions, and those for type checking, count too."""
    modules = {tuple(part for part in file.with_suffix("").parts if part != "__init__"): file for file in FILES}
    graph = {}
    for module, file in modules.items():
        found = {
            next(tuple(parts[:end]) for end in range(len(parts), -1, -1) if tuple(parts[:end]) in modules)
            for parts in imports(FILES[file])
        }
        graph[str(file)] = {str(modules[other]) for other in found - {module}}
    graphlib.TopologicalSorter(graph).prepare()  # Its CycleError lists the files.


def test_no_two_classes_share_a_name():
    nodes = (node for text in FILES.values() for node in nodes_of(text))
    counts = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
