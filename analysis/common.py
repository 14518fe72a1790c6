"""What the scripts share: their options, finding stores, and Markdown tables."""

import argparse
import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from hpcopt.analysis.figures.style import save
from hpcopt.analysis.findings import Finding, Level
from hpcopt.analysis.reports.summary import summarise
from hpcopt.analysis.views import view_of
from hpcopt.errors import InputError
from hpcopt.store import Store

ROOT = Path(__file__).resolve().parent.parent
PROBLEMS = ("sir1p", "sir2p", "sis2p")


class Script:
    def __init__(self, description: str | None, jobs: Sequence[str]) -> None:
        """Stops, giving the commands that make them, if stores are missing or empty."""
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--results", type=Path, default=ROOT / "results", help="folder of the stores")
        parser.add_argument("--figures", type=Path, default=ROOT / "docs" / "figures", help="folder to write to")
        self._folders = parser.parse_args()
        self.stores, commands = dict[str, Store](), []
        for job in jobs:
            path = self._folders.results / f"{job}.h5"
            if path.exists() and (store := open_store(path)).tally()[0]:
                self.stores[job] = store
                if sum(store.tally()) < store.study.total:
                    print(f"{path} is unfinished", file=sys.stderr)
            else:
                commands.append(shlex.join(["hpcopt", "run", f"jobs/{job}.toml", "-n", "auto", "-o", str(path)]))
        if commands:
            parser.exit(2, "\n  ".join([f"Results are missing. In {ROOT}, run:", *commands]) + "\n")

    def save(self, figure: Figure, name: str) -> None:
        print(f"Wrote {save(figure, self._folders.figures / f'{name}.png')}", file=sys.stderr)


def open_store(path: Path) -> Store:
    try:
        return Store(path)
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)


def warnings_in(store: Store) -> list[Finding]:
    return [found for found in summarise(view_of(store)) if found.level is Level.WARNING]


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (columns, ["---"] * len(columns), *rows):
        print("| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |")
