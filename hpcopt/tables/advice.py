"""Advice on a table that cannot be read. Options are suggested only after the files have been read with them."""

import gc
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from hpcopt.errors import InputError, shorten
from hpcopt.tables.options import TableSource

Reading = TypeVar("Reading")
Remedy = Mapping[str, Any]  # A remedy is some options to add to those of a table.

_MOST_STEPS, _MOST_LINES, _MOST_HEADINGS = 5, 6, 30
# Every try reads the files again, so large ones get fewer.
_MOST_TRIES, _FEWEST_TRIES, _BYTES_TO_TRY = 40, 4, 64 * 2**20


class Refusal(InputError):
    """An error about a table that other options might mend. The file must hold evidence for each of the remedies."""

    def __init__(
        self, message: str, source: TableSource, remedies: Sequence[Remedy], headings: Sequence[str] = ()
    ) -> None:
        super().__init__(message)
        self.source, self.remedies, self.headings = source, remedies, headings


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Pause the garbage collector, which would scan the rows again and again as they pile up, and find no cycle."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@without_garbage_collection()
def with_advice(
    read: Callable[[list[TableSource]], Reading],
    sources: Sequence[TableSource],
    describe: Callable[[Reading], str | None],
) -> Reading:
    """Call `read`. If it refuses, try its remedies, and raise an error that suggests those that work.

    `describe` says what a reading gives, or returns None if the reading is implausible.
    """
    try:
        return read(list(sources))
    except Refusal as error:
        refusal = error
    size = sum(source.path.stat().st_size for source in sources if source.path.is_file())
    tries = iter(range(min(_MOST_TRIES, max(_FEWEST_TRIES, _BYTES_TO_TRY // (size + 1)))))

    def attempts(given: Sequence[TableSource], failed: Refusal, steps: int) -> Iterator[str]:
        for remedy, _ in zip(failed.remedies, tries, strict=False):
            amended = [source.amended(remedy) if source is failed.source else source for source in given]
            if amended == list(given):
                continue
            try:
                if gives := describe(read(amended)):
                    yield f"  {job_line(amended)}  # {gives}"
            except Refusal as further:
                yield from attempts(amended, further, steps - 1) if steps else ()
            except InputError:
                continue

    if lines := list(dict.fromkeys(attempts(sources, refusal, _MOST_STEPS)))[:_MOST_LINES]:
        advice = "This line was tried" if len(lines) == 1 else "These lines were tried. Take the one that is right"
        raise InputError("\n".join([f"{refusal} {advice}:", *lines]))
    names = [shorten(str(heading), 40) for heading in filter(None, refusal.headings[: _MOST_HEADINGS + 1])]
    columns = ", ".join(names[:_MOST_HEADINGS]) + " and more" * (len(names) > _MOST_HEADINGS)
    raise InputError(str(refusal) + f" Its columns are {columns}." * bool(names))


def job_line(sources: Sequence[TableSource]) -> str:
    """Write the line of a job file that names these tables with their options."""
    entries = [_toml(source.entry if len(source.entry) > 1 else source.entry["file"]) for source in sources]
    return f"{sources[0].key.rpartition('.')[2]} = " + (f"[{', '.join(entries)}]" if entries[1:] else entries[0])


def _toml(value: Any) -> str:
    if not isinstance(value, Mapping):
        return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")
    pairs = (f"{key if re.fullmatch('[a-z_]+', key) else _toml(key)} = {_toml(item)}" for key, item in value.items())
    return f"{{ {', '.join(pairs)} }}"
