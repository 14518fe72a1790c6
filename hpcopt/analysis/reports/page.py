"""`hpcopt report`: one HTML page that needs no other file, no network and no script."""

import contextlib
import itertools
import os
from collections.abc import Iterable, Iterator
from importlib import resources
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from hpcopt.analysis.access import Source, opened
from hpcopt.analysis.findings import Level
from hpcopt.analysis.outputs import Output, checked_output, replacing
from hpcopt.analysis.reports.comparisons import comparisons
from hpcopt.analysis.reports.parts import PageTable, Picture, Section
from hpcopt.analysis.reports.provenance import add_provenance
from hpcopt.analysis.reports.summary import summarise
from hpcopt.analysis.views import view_of
from hpcopt.analysis.views.base import ResultView
from hpcopt.analysis.wording import title_of
from hpcopt.errors import InputError
from hpcopt.store import Store
from hpcopt.store.replacement import rereading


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
    title = sections[0].title if len(sections) == 1 else f"Report on {len(sections)} studies"
    page = template.render(title=title, sections=sections, comparisons=compared, WARNING=Level.WARNING)
    with replacing(target) as file:
        file.write(page.lstrip().encode(errors="replace"))
    return target


def _section(store: Store) -> Section:
    view = view_of(store)
    section = Section(title_of(store.study), store.path.name, summarise(view), view.is_tabular, list(_parts(view)))
    add_provenance(section, store)
    return section


def _parts(view: ResultView) -> Iterator[tuple[str, Picture | PageTable]]:
    own = [view] if view.draws_without_runs or view.store.tally()[0] else []
    for heading, part in itertools.chain.from_iterable(one.parts() for one in [*view.further, *own]):
        if isinstance(part, Figure):
            yield heading, Picture.of(part)
        else:
            yield heading, part if isinstance(part, PageTable) else PageTable.of(part)
