"""A run's key: a hash of the seed, the point's values and the run's number, and of nothing else.

Stored results depend on every detail here, so none may change.
"""

import hashlib
import json
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np

from hpcopt.parameters.arrays import ArrayValue

_MASK = 2**64 - 1
_STEP, _FIRST, _SECOND = 0xD1B54A32D192ED03, 0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53


class Seeds:
    def __init__(
        self, seed: int, defaults: Iterable[tuple[str, Any]], fixed: Mapping[str, Any], ignored: Container[str] = ()
    ) -> None:
        """A name may have several `defaults`: today's, and that of an earlier release."""
        self._seed, self._ignored = seed, ignored
        self._defaults = {f"{name}={_text(value)}" for name, value in defaults}
        self._fixed = self._changed(fixed)

    def point_key(self, swept: Mapping[str, Any]) -> int:
        text = "\n".join([str(self._seed), *sorted(self._fixed + self._changed(swept))])
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")

    def _changed(self, values: Mapping[str, Any]) -> list[str]:
        """Defaults are left out, so that a parameter added by a later release changes no key."""
        texts = (f"{name}={_text(value)}" for name, value in values.items() if name not in self._ignored)
        return [text for text in texts if text not in self._defaults]


def run_key(point_key: int, run: Any) -> Any:
    """Return the key of one run number, or of a uint64 array of them. The runs of a point never share a key."""
    z = (point_key + run * _STEP) & _MASK
    z = ((z ^ (z >> 33)) * _FIRST) & _MASK
    z = ((z ^ (z >> 33)) * _SECOND) & _MASK
    return z ^ (z >> 33)


def run_keys(point_key: int, runs: np.ndarray) -> np.ndarray:
    return np.asarray(run_key(point_key, runs.astype(np.uint64)))


def _text(value: Any) -> str:
    """Spell a value for hashing. Numbers enter by value, so 1 is 1.0."""
    if isinstance(value, ArrayValue):
        return value.digest
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(float(value))
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_text, value))}]"
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{json.dumps(name)}:{_text(value[name])}" for name in sorted(value)) + "}"
    return json.dumps(value)
