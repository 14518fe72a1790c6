"""Finding objects anywhere in the process, while other threads may be at work."""

import gc
import itertools
from collections.abc import Iterable
from typing import Any


def objects_of(kinds: Iterable[type]) -> list[Any]:
    """Find all objects of exactly these types, in one call that runs no Python code and so lets no thread switch.

    A thread that is building a tuple would get a SystemError if the list of all objects still held that tuple.
    """
    objects: list[Any] = []
    fill, clear = map(objects.extend, map(gc.get_objects, [None])), map(list.clear, [objects])
    found = itertools.compress(objects, map(set(kinds).__contains__, map(type, objects)))
    return list(itertools.chain(fill, found, clear))[1:-1]  # Filling and clearing each give a None.
