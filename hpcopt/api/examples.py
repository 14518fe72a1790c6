"""`example`: the jobs that ship with hpcopt."""

import os
import re
import shutil
from pathlib import Path

from hpcopt.errors import InputError, suggest


def _folder() -> Path:
    """Inside the package when installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    return package / "examples" if (package / "examples").is_dir() else package.parent / "jobs"


def examples() -> dict[str, str]:
    """Each shipped job's name, and the first line of its opening comment."""
    jobs = sorted(_folder().glob("*.toml"))
    return {job.stem: job.read_text("utf-8").partition("\n")[0].lstrip("# ") for job in jobs}


def example(name: str, folder: str | os.PathLike[str] = ".") -> Path:
    """Copy a shipped job, and the files it names, into a folder. A file that differs is never overwritten."""
    name = name.removesuffix(".toml")
    if name not in (known := examples()):
        raise InputError(f"there is no example {name!r}. {suggest(name, known)}")
    job = _folder() / f"{name}.toml"
    named = set(re.findall(r'"([\w.-]+\.\w+)(?::\w+)?"', job.read_text("utf-8")))
    sources = [job, *(file for file in sorted(_folder().iterdir()) if file.name in named)]
    try:
        for source in sources:
            if (target := Path(folder, source.name)).exists() and target.read_bytes() != source.read_bytes():
                raise InputError(f"{target} exists and differs from the example; move it away first")
        Path(folder).mkdir(parents=True, exist_ok=True)
        for source in sources:
            if not Path(folder, source.name).exists():
                shutil.copyfile(source, Path(folder, source.name))
    except OSError as error:
        raise InputError(f"cannot copy the example to {error.filename}: {error.strerror}") from None
    return Path(folder, job.name)
