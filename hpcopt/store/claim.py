"""Allows one writer per store without file locks, by a claim file that its owner keeps rewriting while it lives."""

import contextlib
import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

from hpcopt.errors import InputError, SaveError

HEARTBEAT_SECONDS = 1.0
SILENCE_SECONDS = 10.0  # An owner on another host counts as dead once it has been silent this long.
_EVICTION_SECONDS = 2.0  # An evicted owner that is still alive gets this long to finish its current step.
_GONE = (errno.ENOENT, errno.ESTALE)  # NFS gives ESTALE once another host has removed the file.
_CLAIM_BYTES = 1024  # Every heartbeat has this size, so it needs no new room on a full disk.


def claim_path(store: Path) -> Path:
    return store.with_name(store.name + ".claim")


class Claim:
    """The right to write a store, held until `release`. Making one raises InputError if a live job has the store."""

    def __init__(self, store: Path, while_waiting: Callable[[], None]) -> None:
        self._store, self._path = store, claim_path(store)
        self._owner = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        self._owner |= {"machine": _machine(), "started": _started(os.getpid())} | _slurm_job()
        self.progress: dict[str, Any] = {}  # This is published with each heartbeat, for `hpcopt status`.
        self._has_evicted = False
        self._descriptor = self._acquire(while_waiting)
        self._released = threading.Event()
        self._heartbeat_thread = threading.Thread(target=self._send_heartbeats, daemon=True)
        try:
            self._write_heartbeat()
        except OSError:
            os.close(self._descriptor)
            self._path.unlink(missing_ok=True)
            raise
        self._heartbeat_thread.start()
        if self._has_evicted:
            time.sleep(_EVICTION_SECONDS)

    def verify(self) -> None:
        """Raise SaveError if the claim was lost, as when the job was frozen for so long that it was taken for dead."""
        if not self._is_held():
            raise SaveError(f"another job has taken over {self._store}, or its claim file was removed")

    def release(self) -> None:
        self._released.set()
        self._heartbeat_thread.join()
        with contextlib.suppress(OSError):
            if self._is_held():
                self._path.unlink()
        with contextlib.suppress(OSError):  # If the file remains, it must not name a process that lives on.
            self._owner["started"] = -1
            self._write_heartbeat()
        os.close(self._descriptor)

    def _is_held(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), self._path.stat())
        except OSError as error:
            if error.errno in _GONE:
                return False
            raise

    def _acquire(self, while_waiting: Callable[[], None]) -> int:
        while True:
            try:
                return os.open(self._path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666)
            except FileExistsError:
                seen = _content(self._path)
            if _is_an_earlier_start(owner := _parse(seen)) and owner["machine"] != _machine():
                self._has_evicted = True
                self._path.unlink(missing_ok=True)
            elif self._owner_lives(seen, while_waiting):
                raise _in_use(self._store, _parse(_content(self._path)) or owner)
            elif _content(self._path) == seen:
                self._path.unlink(missing_ok=True)

    def _owner_lives(self, seen: bytes | None, while_waiting: Callable[[], None]) -> bool:
        owner = _parse(seen)
        if seen is None or owner.get("machine") == _machine():
            return bool(owner) and _started(owner["pid"]) == owner["started"]
        # Clocks differ between hosts, so look for a change and not at a time stamp.
        deadline = time.monotonic() + SILENCE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(0.1)
            while_waiting()
            if (now := _content(self._path)) != seen:
                return now is not None
        return False

    def _write_heartbeat(self) -> None:
        text = json.dumps(self._owner | {"beat": time.time(), "progress": self.progress})
        os.pwrite(self._descriptor, text.encode().ljust(_CLAIM_BYTES), 0)

    def _send_heartbeats(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                self._write_heartbeat()
                os.fsync(self._descriptor)  # On a network file system, other hosts see nothing before this.


def live_progress(store: Path) -> dict[str, Any] | None:
    """Return the progress that the store's writer last published, or None if it seems to have no writer."""
    owner = _live_owner(store, 6 * SILENCE_SECONDS)
    return dict(owner["progress"]) if owner else None


def refuse_if_claimed(store: Path) -> None:
    """Raise InputError if a job seems to have the store. This does not wait, and only `Claim` can be sure."""
    if owner := _live_owner(store, SILENCE_SECONDS):
        raise _in_use(store, owner)


def _in_use(store: Path, owner: dict[str, Any]) -> InputError:
    return InputError(
        f"{store} is in use by a running job (process {owner.get('pid')} on {owner.get('host')}). "
        "Wait for it or stop it, or choose another store with -o"
    )


def _live_owner(store: Path, silence: float) -> dict[str, Any] | None:
    try:
        owner = _parse(_content(claim_path(Path(os.path.realpath(store)))))
    except OSError:
        return None
    if not owner:
        return None
    if owner["machine"] == _machine():
        return owner if _started(owner["pid"]) == owner["started"] else None
    return owner if abs(time.time() - owner["beat"]) < silence else None


def _content(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError as error:
        if error.errno in _GONE:
            return None
        raise


def _parse(content: bytes | None) -> dict[str, Any]:
    try:
        owner = json.loads(content or b"")
    except ValueError:
        return {}
    return owner if isinstance(owner, dict) and {"machine", "pid", "started", "beat"} <= owner.keys() else {}


def _slurm_job() -> dict[str, Any]:
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return {}
    text = os.environ.get("SLURM_RESTART_COUNT", "")
    restarts = int(text) if text.isdecimal() else 0
    return {"job": [os.environ.get("SLURM_CLUSTER_NAME"), job], "restarts": restarts}


def _is_an_earlier_start(owner: dict[str, Any]) -> bool:
    """Return whether the owner is this Slurm job before a requeue.

    On a node that has lost the network but not the files, such an owner lives on, unknown to Slurm.
    """
    ours = _slurm_job()
    return bool(ours) and owner.get("job") == ours["job"] and owner["restarts"] < ours["restarts"]


def _machine() -> str:
    """Return a name that two processes share only if a process id means the same to both."""
    try:
        space = Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        space = ""
    return f"{socket.gethostname()} {space}"


def _started(pid: int) -> float | None:
    """Return a process's start time, which tells it from a later one with the same id, or None if it has ended."""
    try:
        if psutil.LINUX:  # psutil's own figure shifts when the clock is set, so read the ticks since boot.
            state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
            return None if state == "Z" else float(fields[18])
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else float(process.create_time())
    except (OSError, psutil.Error):
        return None
