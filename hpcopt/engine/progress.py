"""Progress with rate and time left: a bar on a terminal, and a plain line now and then in a log."""

import functools
import sys
import time
from collections import deque
from collections.abc import Iterable
from typing import Any

from hpcopt.engine.launcher import terminal_columns
from hpcopt.introspection.machine import compile_listeners

_BAR_SECONDS, _FIRST_LINE_SECONDS, _LONGEST_SILENCE = 0.2, 5.0, 120.0


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"


def pace(rate: float, seconds_left: float | None) -> str:
    speed = f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}"
    parts = [f"{speed} runs/s"] * (rate > 0) + ([] if seconds_left is None else [f"{clock(seconds_left)} left"])
    return ", ".join(parts) or "no estimate yet"


def say_compiling() -> None:
    """Explain the pause. On a terminal, the line replaces the progress bar."""
    line = "Compiling. The result is kept for later jobs."
    print("\r\x1b[K" * bool(terminal_columns()) + line, file=sys.stderr, flush=True)


def watch_own_compiling() -> None:
    """Make a command that computes in its own process say once that it is compiling."""
    say_once = functools.cache(say_compiling)
    compile_listeners.append(lambda _: say_once())


class Meter:
    """The progress display. Time left is estimated from effort and not from runs, since the costliest go first."""

    def __init__(self, visible: bool, already_said: Iterable[str] = ()) -> None:
        self._visible, self._columns, self._said = visible, terminal_columns() if visible else None, set(already_said)
        self._began, self._due, self._drawn = time.monotonic(), 0.0, False
        self._next_line = _FIRST_LINE_SECONDS
        self._history: deque[tuple[float, int, float]] = deque()
        self.latest: dict[str, Any] = {}

    def restart(self) -> None:
        self._history.clear()

    def is_due(self) -> bool:
        return time.monotonic() > self._due

    def update(self, finished: int, failed: int, total: int, share: float) -> None:
        """Redraw the display. `share` is the finished part of the effort that was left at the start."""
        now = time.monotonic()
        self._due = now + _BAR_SECONDS
        if not self._history or self._history[-1][1:] != (finished, share):
            self._history.append((now, finished, share))
        while len(self._history) > 10 and now - self._history[0][0] > max(20.0, min(600.0, (now - self._began) / 3)):
            self._history.popleft()
        then, finished_then, share_then = self._history[0]
        rate = (finished - finished_then) / max(now - then, 1e-9)
        left = (1 - share) * (now - then) / (share - share_then) if share > share_then else None
        self.latest = {"rate": rate, "seconds_left": left}
        text = f"{finished:,} of {total:,} runs{f', {failed:,} failed' if failed else ''}, {pace(rate, left)}"
        if self._columns:
            from tqdm import tqdm

            layout = "{percentage:3.0f}% |{bar}| {desc}"
            is_ascii = sys.stderr.encoding != "utf-8"
            bar = tqdm.format_meter(min(share, 1), 1, 0, self._columns - 1, text, is_ascii, bar_format=layout)
            print(f"\r{bar}", end="", file=sys.stderr, flush=True)
            self._drawn = True
        elif self._visible and (elapsed := now - self._began) > self._next_line:
            self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE)
            print(f"[{clock(elapsed)}] {share:.0%}: {text}", file=sys.stderr, flush=True)

    def warn(self, notes: Iterable[str]) -> None:
        """Print each note that has not been printed before."""
        for note in notes:
            if note not in self._said:
                self._said.add(note)
                self.clear()
                print(f"warning: {note}", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = False
