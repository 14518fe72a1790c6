"""The program of each rank that `hpcopt doctor` starts. It examines its node, joins the world, and prints both."""

import json
import os
import socket
import sys
import time
import uuid
from pathlib import Path
from typing import Any

from hpcopt.engine.mpi_library import join_world
from hpcopt.engine.stopping import die_after
from hpcopt.errors import InputError
from hpcopt.introspection.machine import machine_kind

MARK = "hpcopt-probe "  # This marks the lines of findings among whatever the launcher prints.


def trouble_with(folder: Path, token: str = "") -> str:
    """Say why a job could not keep its files in the folder, or return "". The doctor has left `token` there."""
    scratch = folder / f".hpcopt-probe-{uuid.uuid4().hex}"
    try:
        if token and not (folder / token).exists():
            return "it is not shared with this node"
        with scratch.open("xb") as file:
            file.write(b"probe")
            file.flush()
            os.fsync(file.fileno())
        scratch = scratch.rename(scratch.with_suffix(".renamed"))
        scratch.unlink()
    except OSError as error:
        return str(error.strerror).lower()
    return ""


def _tell(**findings: Any) -> None:
    os.write(1, f"{MARK}{json.dumps(findings)}\n".encode())


def main(patience: float, token: str, folders: list[str]) -> None:
    die_after(patience)
    troubles = [trouble_with(Path(folder), token) for folder in folders]
    _tell(host=socket.gethostname(), machine=machine_kind(), troubles=troubles)
    try:
        world = join_world()
    except InputError as error:
        _tell(refusal=str(error))
        return
    if world.rank:
        world.send(0, world.rank, is_last=True)
    else:
        for _ in range(1, world.size):
            while not (arrived := world.receive()) or arrived[1] is None:
                time.sleep(0.001)
        _tell(world=world.size)
    world.close()


if __name__ == "__main__":
    main(float(sys.argv[1]), sys.argv[2], sys.argv[3:])
