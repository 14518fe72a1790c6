"""The kind of machine, in so far as that can change a result, and its folder for compiled code."""

import contextlib
import hashlib
import os
import platform
import re
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

# Each of these gets True when this process begins to compile a kernel that the cache lacks, and False when it ends.
compile_listeners: list[Callable[[bool], None]] = []


def cache_folder() -> Path:
    if chosen := os.environ.get("HPCOPT_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "hpcopt"


def machine_kind() -> str:
    """Name this machine, as in "AMD EPYC 7763, AVX2, maths 5c1e90". Machines with the same "maths" round alike."""
    about = ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        about = file.read(8192)
    model = re.search(r"^model name\s*:(.+)", about, re.MULTILINE)
    vectors = next((name for flag, name in ((" avx512f", "AVX-512"), (" avx2", "AVX2")) if flag in about), None)
    return f"{' '.join(model[1].split()) if model else 'a CPU'}, {vectors or platform.machine()}, maths {_maths()}"


def round_alike(first: str, second: str) -> bool:
    return first.split()[-1] == second.split()[-1]


def mixed_machines(kinds: Collection[str]) -> list[str]:
    """Return a warning if results come from machines that do not round alike."""
    if all(round_alike(kind, min(kinds)) for kind in kinds):
        return []
    return [
        f"the store's runs come from machines that round differently ({'; '.join(sorted(kinds))}). Each run is valid, "
        "but may not repeat to the last digit on the other kind"
    ]


def _maths() -> str:
    """Hash what the C library and numpy give for common functions, since they choose their code by the CPU."""
    x = np.arange(1, 16385) / 1999
    values = np.array([np.exp(x), np.log(x), np.sin(x), x**1.7, 3.3**x])
    return hashlib.sha256(values.tobytes()).hexdigest()[:6]
