"""`hpcopt report`: one HTML page that needs no other file, no network and no script."""

import base64
import contextlib
import io
import itertools
import json
import os
import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from hpcopt.analysis.access import Source, opened
from hpcopt.analysis.figures.style import DPI
from hpcopt.analysis.findings import Finding, Level
from hpcopt.analysis.outputs import Output, checked_output, replacing
from hpcopt.analysis.reports.comparisons import comparisons
from hpcopt.analysis.reports.parts import PageTable
from hpcopt.analysis.reports.summary import summarise
from hpcopt.analysis.views import view_of
from hpcopt.analysis.views.base import ResultView
from hpcopt.analysis.wording import counted, duration, listed, printable, title_of
from hpcopt.errors import InputError
from hpcopt.store import Store, Study
from hpcopt.store.replacement import rereading
from hpcopt.store.searches import planned_runs
from hpcopt.store.study import DRAWS, SEARCHES, TRAJECTORIES

MOST_FAULTS, MOST_CHARACTERS = 20, 5000


class Picture(NamedTuple):
    png: str  # The image is written in base 64.
    width: int  # The width is in CSS pixels, so that type is the same size in every figure.


class Fault(NamedTuple):
    """Failed runs that gave the same message."""

    message: str
    runs: int
    first: str
    traceback: str


def report(stores: Source | Iterable[Source], output: Output | None = None) -> Path:
    """Write one HTML page: the answers first, then each store's figures, failures and job. Returns the file.

    Args:
        stores: One or several paths of stores, or open ones.
        output: By default it is beside the first store: under its name, or report.html if there are several.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.report(store).name
        'sir1p_sa.html'
    """
    given = [stores] if isinstance(stores, Store | str | os.PathLike) else list(stores)
    if not given:
        raise InputError("a report needs at least one store")
    return _write_report(given, output)


@rereading
def _write_report(given: list[Source], output: Output | None) -> Path:
    with contextlib.ExitStack() as stack:
        sources = [stack.enter_context(opened(store)) for store in given]
        if output is None:
            first = sources[0].path
            output = first.with_suffix(".html") if len(sources) == 1 else first.with_name("report.html")
        target = checked_output(output, (".html", ".htm"))
        sections, compared = [_section(source) for source in sources], list(comparisons(sources))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((resources.files("hpcopt.analysis.reports") / "report.html").read_text("utf-8"))
    title = sections[0]["title"] if len(sections) == 1 else f"Report on {len(sections)} studies"
    page = template.render(title=title, sections=sections, comparisons=compared, WARNING=Level.WARNING)
    with replacing(target) as file:
        file.write(page.lstrip().encode(errors="replace"))
    return target


def _section(store: Store) -> dict[str, Any]:
    """Return all that the template shows of one store."""
    view, study = view_of(store), store.study
    job_file, output = (_argument(name) for name in (study.details.get("job_file") or "job.toml", store.path.name))
    return {
        "title": _title(study),
        "file": store.path.name,
        "answer": summarise(view) if view.is_tabular else list(_with_tables(summarise(view))),
        "aligned": view.is_tabular,
        "parts": list(_parts(view)),
        "failed": store.tally()[1],
        "faults": list(_faults(store)),
        "command": f"hpcopt run {job_file} -o {output}",
        "job": as_toml(study.job),
        "facts": _facts(store),
    }


def _title(study: Study) -> str:
    """A simulation's own title names only its model, so this adds what was run and what was varied."""
    if not study.declares(TRAJECTORIES) or study.declares(SEARCHES):
        return title_of(study)
    method = {"gillespie": " by Gillespie's method", "binomial": " in binomial steps"}.get(
        str(study.fixed.get("problem.method")), ""
    )
    runs = counted(study.count, "draw" if DRAWS in study.details and not method else "run")
    axes = f"{counted(study.kept_points, 'point')} over {listed([printable(name, 30) for name in study.dims])}"
    parts = [axes] * bool(study.axes) + [runs + " at each" * bool(study.axes)] * (study.count > 1)
    title = title_of(study)
    return f"{title[:1].upper()}{title[1:]}{method}{': ' * bool(parts)}{', with '.join(parts)}"


def _with_tables(findings: list[Finding]) -> Iterator[Finding | PageTable]:
    """Join the lines that are rows of a table."""
    for is_row, some in itertools.groupby(findings, lambda found: bool(found.cells)):
        if is_row:
            columns, *rows = (found.cells for found in some)
            yield PageTable(columns, rows)
        else:
            yield from some


def _parts(view: ResultView) -> Iterator[tuple[str, Picture | PageTable]]:
    own = [view] if view.draws_without_runs or view.store.tally()[0] else []
    for heading, part in itertools.chain.from_iterable(one.parts() for one in [*view.further, *own]):
        if isinstance(part, Figure):
            buffer = io.BytesIO()
            part.savefig(buffer, format="png", dpi=DPI)
            yield heading, Picture(base64.b64encode(buffer.getvalue()).decode(), round(100 * part.get_figwidth()))
        else:
            yield heading, part if isinstance(part, PageTable) else PageTable.of(part)


def _faults(store: Store) -> Iterator[Fault]:
    alike = defaultdict(list)
    for failure in store.failures():
        alike[failure.message].append(failure)
    for message, failures in sorted(alike.items(), key=lambda item: -len(item[1]))[:MOST_FAULTS]:
        first = failures[0]
        where = store.study.describe(first.cell) + (f", on rank {first.rank} of {first.host}" if first.host else "")
        yield Fault(message[:MOST_CHARACTERS], len(failures), where, first.traceback[-MOST_CHARACTERS:])


def _facts(store: Store) -> dict[str, str]:
    """Return how the job was run, by heading. The page leaves out an empty fact."""
    study, (done, failed) = store.study, store.tally()
    versions = json.loads(store.attributes.get("versions", "{}"))
    points = counted(study.kept_points, "point")
    return {
        "Runs": f"{done:,} done and {failed:,} failed of {planned_runs(study):,} ({points})",
        "Computing time": f"{duration(store.core_seconds)} on one core",
        "Identity": _listed(study.identity),
        "Fixed parameters": _listed(study.fixed),
        "Versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
        "CPUs": "; ".join(sorted(store.machines)),
    }


def _argument(name: str) -> str:
    return shlex.quote(f"./{name}" if name.startswith("-") else name)


def _listed(values: dict[str, Any]) -> str:
    texts = {key: value if isinstance(value, str) else _value(value) for key, value in values.items()}
    return ", ".join(f"{key} = {printable(text, 400)}" for key, text in texts.items())


def as_toml(job: dict[str, Any]) -> str:
    loose = [_pair(key, value) for key, value in job.items() if not isinstance(value, dict | None)]
    tables = [
        [f"[{_key(name)}]", *(_pair(key, value) for key, value in table.items() if value is not None)]
        for name, table in job.items()
        if isinstance(table, dict)
    ]
    return "\n\n".join("\n".join(lines) for lines in (loose, *tables) if lines)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _pair(key: str, value: Any) -> str:
    return f"{_key(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(key, item) for key, item in value.items() if item is not None) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
