"""Keeping the folders of some runs beside the store, since a node's scratch space ends with its job."""

import contextlib
import hashlib
import json
import re
import shutil
from pathlib import Path

from hpcopt.store.study import Study
from hpcopt.tasks.command import cleanup
from hpcopt.tasks.command.execution import LOG_BYTES, Execution

_ABOUT = "hpcopt-run.txt"  # This file's first line says which run the folder is from.


def claim_folder(root: Path, prefix: str = "", most: int = 10**6) -> Path | None:
    """Make the first numbered folder that is free. Of all the ranks that try one, only one succeeds."""
    root.mkdir(parents=True, exist_ok=True)
    for number in range(1, most + 1):
        with contextlib.suppress(FileExistsError):
            (folder := root / f"{prefix}{number}").mkdir()
            return folder
    return None


def copy_run(folder: str, target: Path, run: str, command: str, execution: Execution) -> None:
    (target / _ABOUT).write_text(f"{run}\n{command}\n", "utf-8", "surrogateescape")
    (target / "hpcopt-stdout.txt").write_bytes(execution.stdout[-LOG_BYTES:])
    (target / "hpcopt-stderr.txt").write_bytes(execution.stderr)
    with contextlib.suppress(shutil.Error, FileNotFoundError):  # All is copied but sockets, pipes and the like.
        shutil.copytree(folder, target, symlinks=True, dirs_exist_ok=True)


class FailedFolders:
    """The kept folders of failed runs. A store has at most `most` of them, over all its ranks and restarts."""

    def __init__(self, root: Path, most: int, study: Study) -> None:
        self._root, self._most, self._study = root, most, study
        version = json.dumps([study.identity, study.fixed], sort_keys=True)
        self._prefix = hashlib.sha256(version.encode()).hexdigest()[:6] + "-"
        self._earlier: dict[str, Path] = {}  # This has the folder that is already kept for each run.
        for folder in root.glob("*"):
            if folder.name.startswith(self._prefix):
                with contextlib.suppress(OSError):
                    self._earlier[(folder / _ABOUT).read_text("utf-8", "replace").partition("\n")[0]] = folder
            elif re.fullmatch(r"[0-9a-f]{6}-\d+", folder.name):  # This is from before the job was changed.
                self._remove(folder)

    def forget(self, cell: int) -> None:
        """Remove the folder of an earlier attempt at a run."""
        if self._earlier and (folder := self._earlier.pop(self._study.describe(cell), None)):
            self._remove(folder)

    def keep(self, cell: int, folder: str, command: str, execution: Execution) -> str:
        """Keep a failed run's folder if there is room, and return a sentence on where it is."""
        try:
            if self._most and (target := claim_folder(self._root, self._prefix, self._most)):
                copy_run(folder, target, self._study.describe(cell), command, execution)
                return f"Its folder is kept as {target}"
        except OSError as error:
            return f"Its folder could not be kept in {self._root}: {error.strerror}"
        others = f" Those of other runs are in {self._root}." if self._most else ""
        return f"Its folder was removed, as command.keep_failed is {self._most}.{others} `hpcopt replay` leaves one"

    def _remove(self, folder: Path) -> None:
        cleanup.remove(str(folder))
        with contextlib.suppress(OSError):
            self._root.rmdir()
