"""Inside a user's `try`, an operation that Python may refuse is a branch, on one side of which it raises."""

import dis
import functools
import sys
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any

from hpcopt.introspection.tracebacks import is_user_file
from hpcopt.system.graph import Expression, Graph
from hpcopt.usercode.bytecode import has_handler


def raise_if(graph: Graph, condition: Callable[[], Any], error: type[Exception]) -> None:
    """Raise `error` where the condition holds, if a handler takes it. If none does, the value is NaN or infinite."""
    if not (places := _open_tries(graph)):
        return
    if (site := (places, error)) in graph.unhandled:
        return
    truth = condition()
    if graph.decide(truth.index) if isinstance(truth, Expression) else truth:
        graph.raised.append(site)
        raise error


def _open_tries(graph: Graph) -> tuple[tuple[CodeType, int], ...]:
    frame: FrameType | None = sys._getframe(2)
    places = []
    while frame and frame is not graph.caller:
        code = frame.f_code
        if code.co_exceptiontable and any(frame.f_lasti in span for span in _guarded_spans(code)):
            places.append((code, frame.f_lasti))
        frame = frame.f_back
    return tuple(places)


@functools.lru_cache(maxsize=1000)
def _guarded_spans(code: CodeType) -> list[range]:
    if not (is_user_file(code.co_filename) and has_handler(code)):
        return []
    return [range(entry.start, entry.end) for entry in dis.Bytecode(code).exception_entries]  # type: ignore[attr-defined]
