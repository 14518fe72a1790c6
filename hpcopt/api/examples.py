"""`example`: the jobs that ship with hpcopt."""

import os
import re
import shutil
from pathlib import Path

from hpcopt.errors import InputError, suggest


def _folder() -> Path:
    """Return the examples' folder, which is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    return package / "examples" if (package / "examples").is_dir() else package.parent / "jobs"


def examples() -> dict[str, str]:
    """Return the name of each job that ships with hpcopt, and what it shows.

    Example:
        >>> hpcopt.examples()["two_objectives"]
        'Your own problem with two objectives, solved by WASF-GA.'
    """
    jobs = sorted(_folder().glob("*.toml"))
    return {job.stem: job.read_text("utf-8").partition("\n")[0].lstrip("# ") for job in jobs}


def files_of(job: Path) -> list[Path]:
    """Return a job file, and the files beside it that it names."""
    named = set(re.findall(r'"(?:\./)?([\w.-]+\.\w+)(?::\w+)?"', job.read_text("utf-8")))
    for problem in [one for one in named if one.endswith(".yaml")]:
        named |= set(re.findall(r"[\w-]+\.\w+", job.with_name(problem).read_text("utf-8")))
    return [job, *(file for file in map(job.with_name, sorted(named)) if file.is_file())]


def example(name: str, folder: str | os.PathLike[str] = ".") -> Path:
    """Copy a shipped job, and the files it names, into a folder. Returns the job file.

    Args:
        name: One of `examples()`.
        folder: It is made if need be. A file in it that differs is never overwritten.

    Example:
        >>> job = hpcopt.example("own_model", "study")
        >>> sorted(file.name for file in job.parent.iterdir())
        ['own_model.toml', 'seir.py']
    """
    name = name.removesuffix(".toml")
    if name not in (known := examples()):
        raise InputError(f"there is no example {name!r}. {suggest(name, known)}")
    job = _folder() / f"{name}.toml"
    sources = files_of(job)
    try:
        for source in sources:
            if (target := Path(folder, source.name)).exists() and target.read_bytes() != source.read_bytes():
                raise InputError(f"{target} exists and differs from the example; move it away first")
        Path(folder).mkdir(parents=True, exist_ok=True)
        for source in sources:
            if not (target := Path(folder, source.name)).exists():
                shutil.copyfile(source, target)
                if source.read_bytes().startswith(b"#!"):  # An installer may have dropped the executable bit.
                    target.chmod(target.stat().st_mode | 0o111)
    except OSError as error:
        raise InputError(f"cannot copy the example to {error.filename}: {error.strerror}") from None
    return Path(folder, job.name)
