"""Loading `file.py:name`, with a hash of each file behind it.

The file and the modules it imports from its folder are read once, and run from those very bytes. So the hashes
describe the code that runs, even if a file is edited meanwhile, and no stale .pyc or earlier import is ever used.
"""

import ast
import functools
import hashlib
import importlib.machinery
import importlib.util
import io
import os
import sys
import tokenize
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.errors import InputError, suggest
from hpcopt.tables.text import read_source
from hpcopt.tracebacks import is_user_file, locate

_MAIN = "hpcopt_user_file"


class Loaded(NamedTuple):
    value: Any
    identity: dict[str, str]
    files: list[Path]


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, fullname: str) -> Any:
        return compile(_folder.source(Path(self.path)), self.path, "exec", dont_inherit=True)


class _Folder:
    """The import hook for the folder of the latest user's file."""

    def __init__(self) -> None:
        self.path = Path()
        self.sources: dict[Path, str] = {}
        self.neighbours: set[str] = set()  # top-level names
        self.data: set[Path] | None = None  # files read while loading
        self._added_to_path = False

    def enter(self, path: Path) -> None:
        self.forget_modules()
        if self._added_to_path and str(self.path) in sys.path:
            sys.path.remove(str(self.path))
        self.path, self.sources, self.neighbours = path, {}, set()
        self._added_to_path = str(path) not in sys.path
        sys.path += [str(path)] * self._added_to_path  # last, so that a user's profile.py does not break a library
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
        importlib.invalidate_caches()

    def forget_modules(self) -> None:
        for name, module in list(sys.modules.items()):
            file = getattr(module, "__file__", None) if name.partition(".")[0] in self.neighbours else ""
            if file is None or (file and is_user_file(file)):
                del sys.modules[name]

    def source(self, file: Path) -> str:
        if file not in self.sources:
            self.sources[file] = read_source(file)
        return self.sources[file]

    def scan(self, file: Path) -> None:
        """Read a file and all that it may import from the folder, even from inside a function."""
        for name in _imports(ast.parse(self.source(file), str(file)), file.parent.relative_to(self.path).parts):
            top = name.partition(".")[0]
            if top == "hpcopt" or (top in sys.stdlib_module_names and top in sys.modules):
                continue
            base = self.path.joinpath(*name.split("."))
            for found in (base.with_name(base.name + ".py"), base / "__init__.py"):
                if found.is_file():
                    self.neighbours.add(top)
                    if found not in self.sources:
                        self.scan(found)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        known = name.partition(".")[0] in self.neighbours
        if not known and self.data is None:
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path or ([str(self.path)] if known else None))
        origin = str(spec.origin) if spec else ""
        if not (spec and origin.endswith(".py") and Path(origin).is_relative_to(self.path) and is_user_file(origin)):
            return None
        self.neighbours.add(name.partition(".")[0])
        spec.loader = _Loader(name, origin)
        return spec

    def audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or self.data is None or not isinstance(arguments[0], str | os.PathLike):
            return
        frame: Any = sys._getframe(1)
        while frame and Path(frame.f_code.co_filename) not in self.sources:
            if frame.f_code.co_filename.startswith("<frozen importlib"):
                return  # a library that is being imported reads its own files
            frame = frame.f_back
        file = Path(os.path.abspath(os.fspath(arguments[0])))
        reads = not arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if frame and reads and file.suffix not in (".py", ".kernel", ".nbi", ".nbc") and is_user_file(str(file)):
            self.data.add(file)


_folder = _Folder()


@functools.cache
def _watch_reads() -> None:
    sys.addaudithook(_folder.audit)


def load(reference: str, folder: Path, key: str) -> Loaded:
    file_name, _, name = reference.rpartition(":")
    if not file_name.endswith(".py") or not name.isidentifier():
        raise InputError(f'{key} = {reference!r}: expected a file and a name in it, such as "my_model.py:problem"')
    file = Path(os.path.abspath(folder / Path(file_name).expanduser()))
    if not file.is_file():
        raise InputError(f"{key} = {reference!r}: there is no file {file}")
    _watch_reads()
    _folder.enter(file.parent)
    spec = importlib.util.spec_from_file_location(_MAIN, file, loader=_Loader(_MAIN, str(file)))
    assert spec
    assert spec.loader
    try:
        _folder.scan(file)
        _folder.forget_modules()
        module = sys.modules[_MAIN] = importlib.util.module_from_spec(spec)
        _folder.data = data = set[Path]()
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"cannot load {file_name}: {cause}\n{locate(error)}") from None
    finally:
        _folder.data = None
    if not hasattr(module, name):
        public = [other for other in vars(module) if not other.startswith("_")]
        raise InputError(f"{key} = {reference!r}: {file_name} defines no {name!r}. {suggest(name, public)}")
    identity = {
        "the code in " + (f"{key}'s file" if path == file else path.relative_to(file.parent).as_posix()): _code_hash(
            text
        )
        for path, text in _folder.sources.items()
    }
    read = sorted(
        path for path in data if path.is_file() and not path.is_relative_to("/proc") and not path.is_relative_to("/sys")
    )
    if read:
        identity["the data that the code reads as it loads"] = ",".join(sorted(map(file_hash, read)))
    return Loaded(getattr(module, name), identity | {key: name}, [*_folder.sources, *read])


def file_hash(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _code_hash(source: str) -> str:
    """Comments and blank lines do not count."""
    lines: list[str | None] = [*source.split("\n")]
    for token in tokenize.generate_tokens(io.StringIO(source).readline):
        row, column = token.start
        if token.type in (tokenize.COMMENT, tokenize.NL) and row <= len(lines):
            lines[row - 1] = (lines[row - 1] or "")[:column].rstrip() or None
    return hashlib.sha256("\n".join(line for line in lines if line is not None).strip().encode()).hexdigest()[:16]


def _imports(tree: ast.AST, package: tuple[str, ...]) -> Iterator[str]:
    """Every dotted name that an import statement may load, parents included."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base: list[str] = []
            if isinstance(node, ast.ImportFrom):
                base = list(package[: len(package) - node.level + 1]) if node.level else []
                base += node.module.split(".") if node.module else []
            for alias in node.names:
                parts = base + alias.name.split(".")
                yield from (".".join(parts[:length]) for length in range(1, len(parts) + 1))
