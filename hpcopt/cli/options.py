"""Options that several commands share, and their parsers."""

import functools
import re
from pathlib import Path
from typing import Any

import click

from hpcopt.engine.world import SILENCE_LIMIT

PATH = click.Path(path_type=Path, readable=False)  # A path is checked where it is opened, with a better message.


def _assignments(_: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    from hpcopt.parameters import parse_assignments

    return parse_assignments(list(texts), option.opts[0])


def assignments_option(flag: str, name: str, metavar: str, explanation: str) -> Any:
    return click.option(flag, name, multiple=True, metavar=metavar, callback=_assignments, help=explanation)


overrides_option = assignments_option(
    "--set", "overrides", "SECTION.KEY=VALUE", "Override a value of the job file, such as runs.count=100. Repeatable."
)
output_option = functools.partial(click.option, "-o", "--output", type=PATH, metavar="FILE")
store_option = output_option("store", metavar="STORE", help="The store.  [default: results/<job name>.h5]")


def duration(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    """Parse a time into seconds: 90, 90s, 45m, 12h, 2d, 1:30 (minutes and seconds), 1:30:00 or 2-12:00:00."""
    if text is None:
        return None
    seconds = 0.0
    if plain := re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([smhd]?)", text.strip().lower()):
        seconds = float(plain[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[plain[2]]
    elif clock := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d\d)", text.strip()):
        seconds = sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    if not seconds:
        raise click.BadParameter(f"{text!r}: expected a time above zero, such as 90s, 45m, 12h or 1:30:00")
    return seconds


def _silence(context: click.Context, option: click.Parameter, text: str) -> float:
    if (seconds := duration(context, option, text) or 0) < 1:
        raise click.BadParameter(f"{text!r}: expected at least a second")
    return seconds


def failure_options(command: Any) -> Any:
    """Add the options that say what to do about lost ranks and failed runs."""
    silence = click.option(
        "--silence-limit", default=f"{SILENCE_LIMIT:g}s", metavar="TIME", callback=_silence, show_default=True,
        help="Take a rank for lost after this long without a sign of life.",
    )  # fmt: skip
    retry = click.option("--retry-failed", is_flag=True, help="Compute the runs that failed before, too.")
    keep = click.option("--keep-going", is_flag=True, help="Do not give up when every run tried so far has failed.")
    return silence(retry(keep(command)))
