"""A real process writes, folds and grows a store, and is struck down at each of its system calls in turn."""

import errno
import json
import os
import random
import threading
import traceback
from pathlib import Path

import pytest
from store.synthetic import checked_runs, payload, runs_of, study

from hpcopt.errors import SaveError
from hpcopt.store import DONE, rebuild
from hpcopt.store.writer import Writer

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")

NARROW, WIDE = study(), study((0, 1, 2, 9, 3), 6)
STRUCK = 9  # the exit status of a process that was


def story(path, acknowledge):
    """`acknowledge(runs, durable)` is called once the writer has promised them."""
    with Writer(path, NARROW) as writer:
        for cells, then in (([0, 5], writer.sync), ([1, 11], writer.fold), ([2], writer.sync), ([7, 8], None)):
            writer.append(payload(NARROW, cells))
            acknowledge(runs_of(NARROW, cells), False)
            if then:
                then()
                acknowledge(runs_of(NARROW, cells), True)
    with Writer(path, WIDE) as writer:
        writer.append(payload(WIDE, [0, 11, 20]))
        acknowledge(runs_of(WIDE, [0, 11, 20]), False)
        writer.fold()
        acknowledge(runs_of(WIDE, [0, 11, 20]), True)


class Saboteur:
    def __init__(self, folder, target, blow):
        self.stages, self._synced = [], {}
        self._folder, self._target, self._blow = folder, target, blow
        for name in ("open", "write", "fsync", "replace", "unlink"):
            setattr(os, name, self._watching(name, getattr(os, name)))
        # Slipped in under the store's own file class, where the operating system would be.
        raw = rebuild._DeferredErrorFile.__base__
        below = type("Below", (raw,), {"write": self._watching("hdf5", raw.write)})
        rebuild._DeferredErrorFile.__bases__ = (below,)

    def _watching(self, name, call):
        def watched(*arguments, **options):
            if threading.current_thread() is threading.main_thread():
                self.stages.append(name)
                if len(self.stages) - 1 == self._target:
                    if name in ("write", "hdf5"):
                        call(arguments[0], arguments[1][: random.Random(self._target).randrange(len(arguments[1]))])
                    self._strike()
            result = call(*arguments, **options)
            if name == "fsync":
                self._synced[os.fstat(arguments[0]).st_ino] = os.fstat(arguments[0]).st_size
                os.dup(arguments[0])  # so that no later file gets the same inode
            return result

        return watched

    def _strike(self):
        if self._blow == "full disk":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        for file in self._folder.iterdir() if self._blow == "power cut" else ():
            if file.suffix != ".claim":
                os.truncate(file, self._synced.get(file.stat().st_ino, 0))
        os._exit(STRUCK)


def live_through(folder, target, blow):
    """The exit status, the runs that must have survived, and the stages that were passed."""
    folder.mkdir()
    log = Path(f"{folder}.log")
    if not (pid := os.fork()):
        status = 1
        try:
            with log.open("w", buffering=1) as file:
                saboteur = Saboteur(folder, target, blow)
                story(folder / "s.h5", lambda runs, durable: print(json.dumps([[*runs], durable]), file=file))
                print(json.dumps([[], saboteur.stages]), file=file)
            status = 0
        except SaveError:
            status = STRUCK
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    promised = {tuple(run) for runs, durable in lines if durable or blow != "power cut" for run in runs}
    return status, promised, lines[-1][1] if status == 0 else []


@pytest.mark.long
@pytest.mark.parametrize("blow", ["kill", "power cut", "full disk"])
def test_nothing_acknowledged_is_lost_and_nothing_wrong_is_read(tmp_path, blow):
    status, promised, stages = live_through(tmp_path / "whole", None, blow)
    assert (status, len(promised)) == (0, 8 if blow == "power cut" else 10)
    assert set(stages) == {"open", "write", "fsync", "hdf5", "replace", "unlink"}
    # HDF5 writes a file in hundreds of pieces: take the first and last of each file, and a sample of the others.
    inner = {n for n in range(1, len(stages) - 1) if set(stages[n - 1 : n + 2]) == {"hdf5"}}
    for target in sorted({*range(len(stages))} - inner | {*random.Random(blow).sample(sorted(inner), 12)}):
        where, path = f"{stages[target]} at stage {target}", tmp_path / str(target) / "s.h5"
        status, promised, _ = live_through(path.parent, target, blow)
        assert status == STRUCK or (status == 0 and blow == "full disk"), where  # some calls may fail harmlessly
        survived = checked_runs(path) if path.exists() else set()
        assert promised <= survived, where
        with Writer(path, WIDE) as writer:
            missing = [cell for cell, code in enumerate(writer.progress()[0]) if code != DONE]
            assert runs_of(WIDE, missing) == runs_of(WIDE, range(WIDE.total)) - survived, where
            writer.append(payload(WIDE, missing))
            writer.fold()
        assert len(checked_runs(path)) == WIDE.total, where
        assert os.listdir(path.parent) == ["s.h5"], where
