"""Loading `file.py:name` or `package.module:name`, with a hash of each file behind it.

The file and the user's modules that it imports are read once, and run from those very bytes. So the hashes describe
the code that runs, even if a file is edited meanwhile, and no stale .pyc or earlier import is ever used.
"""

import ast
import contextlib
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
from typing import Any

from hpcopt.errors import InputError, suggest
from hpcopt.introspection.tracebacks import is_user_file, locate
from hpcopt.store.study import FURTHER
from hpcopt.tables.text import read_source

Sources = dict[Path, str]
_ALIAS = "hpcopt_user_file"  # A file gets this name if its own cannot be imported, or belongs to a library.
_LOADING = "HPCOPT_LOADING"  # As an environment variable, it also reaches the processes of a job that a file starts.


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, fullname: str) -> Any:
        return compile(_hook.source(Path(self.path)), self.path, "exec", dont_inherit=True)


class _ImportHook:
    """An import finder that serves the modules of the user's latest file."""

    def __init__(self) -> None:
        self.sources: Sources = {}
        self.used: set[Path] = set()  # The file being loaded has used these sources.
        self.neighbours: dict[str, Path] = {}  # This gives the folder of each top-level name.
        self.data: set[Path] | None = None  # These files were read while loading.
        self.folders: set[Path] = set()
        self._added_to_path: list[str] = []

    def enter(self, sources: Sources) -> None:
        """Begin to load a file. A job's files share their modules, and those of the job before are forgotten."""
        if sources is not self.sources:
            self.forget_modules()
            sys.path[:] = [entry for entry in sys.path if entry not in self._added_to_path]
            self.sources, self.neighbours, self._added_to_path = sources, {}, []
        self.used = set()
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
        importlib.invalidate_caches()

    def add_folder(self, folder: Path, top: str) -> None:
        """Put a folder on sys.path, by which pools of processes import.

        It goes last, lest a profile.py break a library, unless another folder of the user's has a module `top`.
        """
        self.folders.add(folder)
        rival = importlib.machinery.PathFinder.find_spec(top)
        if rival and rival.origin and is_user_file(rival.origin) and not Path(rival.origin).is_relative_to(folder):
            sys.path.insert(0, str(folder))
        elif str(folder) not in sys.path:
            sys.path.append(str(folder))
        else:
            return
        self._added_to_path += [str(folder)] * (sys.path.count(str(folder)) == 1)

    def forget_modules(self) -> dict[str, Any]:
        """Drop the user's modules from sys.modules, and return those that the caller had imported for itself."""
        theirs = {}
        for name, module in list(sys.modules.items()):
            file = getattr(module, "__file__", None) if name.partition(".")[0] in self.neighbours else ""
            if file is None or (file and is_user_file(file)):
                del sys.modules[name]
                if not isinstance(getattr(module, "__loader__", None), _Loader):
                    theirs[name] = module
        return theirs

    def source(self, file: Path) -> str:
        self.used.add(file)
        if file not in self.sources:
            self.sources[file] = read_source(file)
        return self.sources[file]

    def scan(self, file: Path, folder: Path, seen: set[Path]) -> set[Path]:
        """Read a file and all that it may import from a folder, even from inside a function."""
        seen.add(file)
        for name in _imports(ast.parse(self.source(file), str(file)), file.parent.relative_to(folder).parts):
            top = name.partition(".")[0]
            if top == "hpcopt" or (top in sys.stdlib_module_names and top in sys.modules):
                continue
            base = folder.joinpath(*name.split("."))
            for found in (base.with_name(base.name + ".py"), base / "__init__.py"):
                if found.is_file():
                    self.neighbours.setdefault(top, folder)
                    if found not in seen:
                        self.scan(found, folder, seen)
        return seen

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        home = self.neighbours.get(name.partition(".")[0])
        if not home and self.data is None:
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path or ([str(home)] if home else None))
        origin = str(spec.origin) if spec else ""
        if not (spec and origin.endswith(".py") and (home or is_user_file(origin))):
            return None
        root = Path(origin).parents[name.count(".") + origin.endswith("__init__.py")]
        if not home and root not in self.folders and any(root.glob("*.dist-info")):
            return None  # The module is installed, though in an unusual place.
        self.neighbours.setdefault(name.partition(".")[0], root)
        spec.loader = _Loader(name, origin)
        return spec

    def audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or self.data is None or not isinstance(arguments[0], str | os.PathLike):
            return
        frame: Any = sys._getframe(1)
        while frame and Path(frame.f_code.co_filename) not in self.used:
            if frame.f_code.co_filename.startswith("<frozen importlib"):
                return  # A library that is being imported reads its own files.
            frame = frame.f_back
        file = Path(os.path.abspath(os.fspath(arguments[0])))
        reads = not arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if frame and reads and file.suffix not in (".py", ".kernel", ".nbi", ".nbc") and is_user_file(str(file)):
            self.data.add(file)


_hook = _ImportHook()


@functools.cache
def _watch_reads() -> None:
    sys.addaudithook(_hook.audit)


def load(reference: str, folder: Path, key: str, sources: Sources, identity: dict[str, Any]) -> Any:
    """Return the named object. `sources` gains the files that are read now, and `identity` gains their hashes."""
    file_name, _, name = reference.rpartition(":")
    file = _find(file_name, folder) if name.isidentifier() else None
    if file is None:
        raise InputError(f'{key} = {reference!r}: expected a file and a name in it, such as "my_model.py:problem"')
    if not file.is_file() and file not in sources:
        raise InputError(f"{key} = {reference!r}: there is no file {file}")
    _watch_reads()
    _hook.enter(sources)
    try:
        with _loading(file) as data:
            named = _hook.scan(file, file.parent, set()) if file_name.endswith(".py") else {file}
            module = _import(file)
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"cannot load {file_name}: {cause}\n{locate(error)}") from None
    if not hasattr(module, name):
        public = [other for other in vars(module) if not other.startswith("_")]
        raise InputError(f"{key} = {reference!r}: {file_name} defines no {name!r}. {suggest(name, public)}")
    identity[key] = name
    prefix = "the solver's " if key.startswith("solver") else "the "
    for path in sorted(_hook.used, key=lambda path: (path != file, path)):
        is_near = path.is_relative_to(file.parent) and (path in named or _module_name(file)[0] == file.parent)
        where = path.relative_to(file.parent).as_posix() if is_near else f"the module {_module_name(path)[1]}"
        title = f"the code in {key}'s file" if path == file else f"{prefix}code in {where}"
        (identity if is_near else identity.setdefault(FURTHER, {}))[title] = _code_hash(sources[path])
    read = [path for path in data if path.is_file() and not any(map(path.is_relative_to, ("/proc", "/sys")))]
    if read:
        identity[f"{prefix}data that the code reads as it loads"] = ",".join(sorted(map(file_hash, read)))
    return getattr(module, name)


def _find(name: str, folder: Path) -> Path | None:
    """Find a file, or the file of a module in the job's folder or among those installed."""
    if name.endswith(".py"):
        return Path(os.path.abspath(folder / Path(name).expanduser()))
    if not all(part.isidentifier() for part in name.split(".")):
        return None
    top, *rest = name.split(".")
    places = [Path(os.path.abspath(folder / top))]
    with contextlib.suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(top):
            places += map(Path, spec.submodule_search_locations or [str(spec.origin).removesuffix(".py")])
    bases = [place.joinpath(*rest) for place in places]
    files = [file for base in bases for file in (base.with_name(base.name + ".py"), base / "__init__.py")]
    return next((file for file in files if file.is_file()), files[0])


@contextlib.contextmanager
def _loading(file: Path) -> Iterator[set[Path]]:
    outer = os.environ.get(_LOADING, "")
    if str(file) in outer.split("\n"):
        raise InputError('it starts a job that loads it again. Put that under `if __name__ == "__main__":`')
    os.environ[_LOADING], _hook.data = f"{outer}\n{file}", set()
    try:
        yield _hook.data
    finally:
        os.environ[_LOADING], _hook.data = outer, None
        if not outer:
            del os.environ[_LOADING]


def _module_name(file: Path) -> tuple[Path, str]:
    """Return the folder that a file is imported from, and its dotted name there."""
    root, parts = file.parent, [file.stem] if file.stem != "__init__" else []
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root, parts = root.parent, [root.name, *parts]
    return root, ".".join(parts)


def _import(file: Path) -> Any:
    """Import a file under its real name if possible, since numba's cache and other processes will look for that."""
    root, name = _module_name(file)
    top = name.partition(".")[0]
    library = importlib.machinery.PathFinder.find_spec(top) if top else None
    is_taken = top in sys.stdlib_module_names or top in ("", "hpcopt", "__main__") or "." in file.stem
    if library and library.origin and not is_user_file(library.origin):
        is_taken |= not Path(library.origin).is_relative_to(root)
    if not is_taken and not is_user_file(str(file)):
        return importlib.import_module(name)  # Others may be using this installed package.
    if not is_taken:
        _hook.neighbours[top] = root
        _hook.add_folder(root, top)
        packages = [root.joinpath(*name.split(".")[:n], "__init__.py") for n in range(1, name.count(".") + 1)]
        for member in [file, *packages]:
            _hook.scan(member, root, set())
    _hook.add_folder(file.parent, file.stem if not is_taken and root == file.parent else _ALIAS)
    theirs = _hook.forget_modules()
    try:
        if not is_taken:
            return importlib.import_module(name)
        spec = importlib.util.spec_from_file_location(_ALIAS, file, loader=_Loader(_ALIAS, str(file)))
        assert spec
        module = sys.modules[_ALIAS] = importlib.util.module_from_spec(spec)
        _Loader(_ALIAS, str(file)).exec_module(module)
        return module
    finally:
        if name == top and top in theirs:  # A notebook goes on with its own import of the file.
            sys.modules[top] = theirs[top]


def file_hash(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _code_hash(source: str) -> str:
    """Hash source code without its comments and blank lines."""
    lines: list[str | None] = [*source.split("\n")]
    for token in tokenize.generate_tokens(io.StringIO(source).readline):
        row, column = token.start
        if token.type in (tokenize.COMMENT, tokenize.NL) and row <= len(lines):
            lines[row - 1] = (lines[row - 1] or "")[:column].rstrip() or None
    return hashlib.sha256("\n".join(line for line in lines if line is not None).strip().encode()).hexdigest()[:16]


def _imports(tree: ast.AST, package: tuple[str, ...]) -> Iterator[str]:
    """Yield every dotted name that an import statement may load, parents included."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base: list[str] = []
            if isinstance(node, ast.ImportFrom):
                base = list(package[: len(package) - node.level + 1]) if node.level else []
                base += node.module.split(".") if node.module else []
            for alias in node.names:
                parts = base + alias.name.split(".")
                yield from (".".join(parts[:length]) for length in range(1, len(parts) + 1))
