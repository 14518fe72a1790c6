"""The commands for clusters: submit and merge."""

from pathlib import Path

import click

from hpcopt.cli.options import PATH


@click.command()
def submit() -> None:
    raise click.UsageError("not built yet")


@click.command()
@click.argument("stores", type=PATH, nargs=-1, required=True)
@click.option("-o", "--output", type=PATH, metavar="STORE", required=True, help="The store to write or add to.")
def merge(stores: tuple[Path, ...], output: Path) -> int:
    """Join the STORES of a job's shards into the store that one run would have written."""
    from hpcopt.api import shards

    now = shards.merge(stores, output)
    print(f"{output} has {now.done:,} of {now.total:,} runs done{f' and {now.failed:,} failed' if now.failed else ''}.")
    if now.missing:
        print(f"{now.missing:,} are missing: merge the other shards into it, or finish it with `hpcopt run -o`.")
    return 75 if now.missing else int(now.failed > 0)
