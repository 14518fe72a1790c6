"""The doctor on a workstation. test_two_nodes.py has it inside an allocation."""

from commands import hpcopt_in, needs_mpi, write
from faults.rig import environment

from hpcopt.api import doctor


@needs_mpi
def test_it_finds_a_world_and_leaves_nothing_behind(tmp_path):
    blocked = write(tmp_path / "a file", "") / "cache"
    said = hpcopt_in(tmp_path, "doctor", env=environment(HPCOPT_CACHE=blocked)).stdout
    for part in (
        "MPI library: ",
        "2 ranks on",
        "form one world",
        "results, works from",
        "export HPCOPT_CACHE=",
        "CPU of",
    ):
        assert part in said
    assert [path.name for path in tmp_path.iterdir()] == ["a file"]


def test_without_a_library_it_says_what_to_type(tmp_path):
    said = hpcopt_in(tmp_path, "doctor", expect=1, env=environment(MPI4PY_LIBMPI="absent.so", PATH=tmp_path)).stdout
    assert "finds no MPI library" in said
    assert "-m pip install mpich" in said


def test_nodes_that_round_differently_are_named():
    kinds = {"n1": "Zen 3, AVX2, maths aaa", "n2": "Zen 4, AVX2, maths aaa", "n3": "Xeon, AVX-512, maths bbb"}
    checks = list(doctor._machines([{"host": host, "machine": kind} for host, kind in kinds.items()]))
    assert [check.verdict for check in checks] == ["ok", "ok", "ok", "problem"]
    assert checks[-1].remedy.endswith("--exclude=n3")
