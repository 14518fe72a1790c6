"""The commands that only read: example, status, plot, report and export."""

import json
from pathlib import Path
from typing import Any

import click

from hpcopt.cli.options import PATH, output_option


@click.command()
@click.argument("name", required=False)
def example(name: str | None) -> None:
    """List the shipped jobs, or copy one here with the files it needs."""
    from hpcopt.api import examples

    if name:
        job = examples.example(name)
        print(f"Wrote {', '.join(map(str, examples.files_of(job)))}. Run it with: hpcopt run {job} -n auto")
        return
    for known, summary in examples.examples().items():
        print(f"{known:20} {summary}")


@click.command()
@click.argument("store", type=PATH)
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def status(store: Path, as_json: bool) -> None:
    """Show how far STORE has come. Safe while the job runs."""
    from hpcopt.api import inspecting

    print(json.dumps(inspecting.status(store)._asdict()) if as_json else "\n".join(inspecting.status_lines(store)))


def _selections(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    if odd := [text for text in texts if "=" not in text]:
        raise click.BadParameter(f"{odd[0]!r}: expected AXIS=VALUE")
    return {name.strip(): value for name, _, value in (text.partition("=") for text in texts)}


_baseline = click.option(
    "--baseline",
    multiple=True,
    metavar="AXIS=VALUE",
    callback=_selections,
    help="Give each point's difference from this one, run by run. Repeatable.",
)


@click.command()
@click.argument("store", type=PATH)
@output_option(help="A .png, .pdf or .svg.  [default: beside the store]")
@click.option("--variable", metavar="NAME", help="Any stored variable, such as cost or evaluations.")
@click.option(
    "--statistic",
    metavar="NAME",
    help="Over the runs of a point: hit_rate, smoothed, ert, ecdf, mean, median, min, max... Or ranks, sensitivity, "
    "pairs, traces.",
)
@click.option(
    "--select", multiple=True, metavar="AXIS=VALUE", callback=_selections, help="Keep one value of an axis. Repeatable."
)
@click.option("-x", metavar="AXIS", help="The axis to draw across.")
@click.option("-y", metavar="AXIS", help="The axis to draw upwards.")
@_baseline
def plot(store: Path, output: Path | None, **options: Any) -> None:
    """Draw STORE as a curve, a contour map or facets.

    One axis gives a curve, two a map, and more a panel for each further value.
    """
    from hpcopt import analysis

    print(analysis.plot(store, output, **options))


@click.command()
@click.argument("stores", type=PATH, nargs=-1, required=True)
@output_option(metavar="FILE.html", help="The page.  [default: beside the first store]")
def report(stores: tuple[Path, ...], output: Path | None) -> None:
    """Write one self-contained HTML page on STORES, answer first."""
    from hpcopt import analysis

    print(analysis.report(list(stores), output))


@click.command()
@click.argument("store", type=PATH)
@output_option(help="A .csv, a .zip for IOHanalyzer, or a .tsv for PEtab.  [default: beside the store]")
@click.option(
    "--per",
    type=click.Choice(["run", "point", "parameter", "time"]),
    default="run",
    show_default=True,
    help="What a row is. For a parameter it holds sensitivities, and for a time a fit's curves and forecast.",
)
@click.option("--variable", metavar="NAME", help="Write only this variable, with a row for each of its elements.")
@_baseline
def export(store: Path, output: Path | None, **options: Any) -> None:
    """Write STORE as a tidy CSV table, for IOHanalyzer, or as a PEtab parameter table."""
    from hpcopt import analysis

    print(analysis.export(store, output or store.with_suffix(".csv"), **options))
