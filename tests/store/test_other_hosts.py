"""Stores on a network file system, in other programs, and written by unlike machines."""

import errno
import io
import itertools
import json
import os
import platform
import shutil
import subprocess
from pathlib import Path

import netCDF4
import pytest
import xarray as xr
from commands import hpcopt_in, write
from faults.rig import environment
from in_process import fill
from store.synthetic import payload, study

import hpcopt
from hpcopt.store import Store
from hpcopt.store.writer import Writer

ODD_NAMES = ["% vaccinated", "-x", "_-x", "(a) b", "é", "e\u0301t", "n" * 300, "2nd"]


@pytest.mark.parametrize("name", ODD_NAMES, ids=range(len(ODD_NAMES)))
def test_any_name_of_an_axis_gives_valid_netcdf(tmp_path, name):
    job = {"function": {"call": lambda **given: given[name]}, "sweep": {name: [1, 2], "-x y": [3]}}
    store = fill(job, tmp_path / "job.h5").store
    assert hpcopt.load(store)["value"].sel({name: 2}).item() == 2
    with netCDF4.Dataset(store) as theirs, netCDF4.Dataset(tmp_path / "copy.nc", "w") as copy:
        for variable in theirs.variables:
            assert copy.createVariable(variable, "f8").name == variable
    if nccopy := shutil.which("nccopy"):
        subprocess.run([nccopy, store, tmp_path / "copy.nc"], check=True)


@pytest.fixture
def going_stale(monkeypatch):
    """Makes one read of a store or its journal fail as NFS has it, once another host has replaced the file."""
    reads, failing, pread, opening = itertools.count(), [-1], os.pread, Path.open

    def read():
        if next(reads) == failing[0]:
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))

    class Remote(io.FileIO):
        def readinto(self, buffer):
            return read() or super().readinto(buffer)

    def opened(path, *how, **options):
        return Remote(path) if path.suffix == ".h5" else opening(path, *how, **options)

    def fail_at(number):
        failing[0] = (now := next(reads)) + 1 + number
        return now

    monkeypatch.setattr(os, "pread", lambda *arguments: read() or pread(*arguments))
    monkeypatch.setattr(Path, "open", opened)
    return fail_at


def test_a_store_that_is_replaced_under_its_reader_is_read_again(tmp_path, going_stale):
    with Writer(path := tmp_path / "store.h5", study()) as writer:
        writer.append(payload(study(), range(6)))
        writer.fold()
        writer.append(payload(study(), range(6, 12)))
    before, whole = going_stale(10**9), hpcopt.load(path)
    reads = going_stale(10**9) - before
    assert reads > 20
    for number in range(0, reads, 3):
        going_stale(number)
        xr.testing.assert_identical(hpcopt.load(path), whole)
    with Store(path) as held:
        going_stale(0)
        with pytest.raises(hpcopt.InputError, match="It is intact: read it again"):
            held.read("cost")


@pytest.mark.skipif(
    platform.machine() != "x86_64" or platform.libc_ver()[0] != "glibc", reason="needs glibc's switches"
)
def test_another_kind_of_cpu_has_the_same_points_and_leaves_its_trace(tmp_path):
    write(tmp_path / "model.py", "def measure(rate): return rate\n")
    points = '[points]\ncount = 4096\n[points.ranges]\nrate = { start = 1e-3, stop = 70, scale = "log" }'
    write(tmp_path / "job.toml", f'[function]\ncall = "model.py:measure"\n{points}\n')
    old = environment(
        GLIBC_TUNABLES="glibc.cpu.hwcaps=-AVX2,-FMA", NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512F AVX512_SKX AVX512_ICL"
    )
    assert "differently" not in hpcopt_in(tmp_path, "run", "job.toml").stderr
    finished = hpcopt_in(tmp_path, "run", "job.toml", "--set", "runs.count=2", env=old)
    assert "Computed 4,096 runs" in finished.stdout
    assert "machines that round differently" in finished.stderr
    assert "machines that round differently" in hpcopt_in(tmp_path, "status", "results/job.h5").stdout
    assert len(json.loads(hpcopt.load(tmp_path / "results" / "job.h5").machines)) == 2
