import numba
import pytest

from hpcopt.kernels.jit import kernel


def test_a_numba_whose_private_parts_have_changed_costs_only_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCOPT_CACHE", str(tmp_path))
    assert kernel(lambda x: x + 1, "cached")(1) == 2
    assert len(list(tmp_path.iterdir())) == 1
    monkeypatch.delattr(numba.core.compiler.CompileResult, "_rebuild")
    monkeypatch.delattr(numba.core.compiler.CompileResult, "_reduce")
    with pytest.warns(UserWarning, match="every process compiles for itself") as caught:
        assert kernel(lambda x: x + 1, "cached")(2) == 3
    assert len(caught) == 2  # on loading, and on saving
