"""The few lines that end `hpcopt run` and head a report. No plotting or table library is imported for them."""

from hpcopt.analysis.access import Source, opened
from hpcopt.analysis.cautions import cautions
from hpcopt.analysis.findings import Finding, Level, as_findings
from hpcopt.analysis.views import view_of
from hpcopt.analysis.views.base import ResultView
from hpcopt.analysis.wording import skip_lines
from hpcopt.store import Store

_PAIRED = "Runs are paired, so the points' errors are not independent: compare points with hpcopt export --baseline."


def summary(store: Source) -> list[str]:
    """Return the few lines that end `hpcopt run`.

    Args:
        store: The path of a store, or an open `Store`.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> [line[:20] for line in hpcopt.analysis.summary(store) if line.startswith("Lowest")]
        ['Lowest cost: 144.660']
    """
    with opened(store) as source:
        return list(map(str, summarise(view_of(source))))


def summarise(view: ResultView) -> list[Finding]:
    store, study = view.store, view.study
    is_paired = study.is_paired and min(study.kept_points, study.count) > 1
    return as_findings([*cautions(store), *view.findings(), *skip_lines(store), *[_PAIRED] * is_paired])


def closing_lines(store: Store) -> list[str]:
    """Return the summary with its recommendation last, where a terminal leaves it in view."""
    findings = sorted(summarise(view_of(store)), key=lambda found: found.level is Level.RECOMMENDATION)
    return list(map(str, findings))


def warnings_of(store: Store) -> list[Finding]:
    """Return the part of the summary that even a quiet job prints."""
    return [*cautions(store), *view_of(store).warnings()]
