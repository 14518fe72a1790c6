import ast

from commands import ROOT

MAY_IMPORT = {
    "kernels": set(),
    "store": set(),
    "tables": set(),
    "cluster": set(),
    "problems": {"kernels"},
    "solvers": {"problems", "kernels"},
    "tasks": {"solvers", "problems", "kernels", "tables", "store"},
    "job": {"tasks", "solvers", "problems", "kernels", "tables", "store"},
    "engine": {"store"},
    "analysis": {"store"},
    "api": {"job", "tasks", "solvers", "problems", "engine", "store", "analysis", "cluster"},
    "cli": {"api", "analysis", "engine", "cluster"},
}


def boxes_imported(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == "hpcopt" and parts[1] in MAY_IMPORT:
                    yield parts[1]


def test_imports_point_one_way():
    package = ROOT / "hpcopt"
    assert {folder.parent.name for folder in package.glob("*/__init__.py")} == MAY_IMPORT.keys()
    wrong = [
        (str(file.relative_to(ROOT)), imported)
        for box, allowed in MAY_IMPORT.items()
        for file in (package / box).rglob("*.py")
        for imported in boxes_imported(file)
        if imported not in allowed | {box}
    ]
    assert wrong == []
