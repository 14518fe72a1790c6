import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
AVX2, PLAIN = ("haswell", "+avx,+avx2,+fma"), ("x86-64", "")
INTEL_AVX512 = ("icelake-server", "+avx,+avx2,+fma,+avx512f,+avx512dq,+avx512vl,+avx512bw")


def probe(tmp_path, cpu, *arguments):
    target = {"NUMBA_CPU_NAME": cpu[0], "NUMBA_CPU_FEATURES": cpu[1], "HPCOPT_CACHE": str(tmp_path)} if cpu else {}
    script = Path(__file__).with_name("probe.py")
    return json.loads(subprocess.check_output([sys.executable, script, *arguments], env=os.environ | target))


def test_every_lane_loop_is_vectorised_with_avx2_only(tmp_path):
    loops = probe(tmp_path, AVX2, "inspect", "sir1p", "sir2p", "sis2p", "sirc", "sirnp", "sisnp", "own")
    assert {name: (loop["packed"]["ymm"] >= 6, loop["scalar"]) for name, loop in loops.items()} == dict.fromkeys(
        loops, (True, 0)
    )


def test_intel_gets_its_full_vector_width(tmp_path):
    assert probe(tmp_path, INTEL_AVX512, "inspect", "sir1p")["sir1p"]["packed"]["zmm"] >= 6


@pytest.mark.long
@pytest.mark.parametrize("cpu", [AVX2, PLAIN], ids=["avx2", "no features"])
def test_results_do_not_depend_on_the_instruction_set(tmp_path, cpu):
    from llvmlite.binding import get_host_cpu_features

    if cpu is AVX2 and not get_host_cpu_features()["avx2"]:
        pytest.skip("this CPU has no AVX2")
    assert probe(tmp_path, cpu, "solve", "sis2p") == probe(tmp_path, None, "solve", "sis2p")
