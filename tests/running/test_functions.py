import numpy as np
import pytest
from commands import assert_same_results, hpcopt_in, needs_mpi, opened, write

import hpcopt


def sweep(tmp_path, function, axes, count=1, **fixed):
    job = {"function": {"call": function, **fixed}, "sweep": axes, "runs": {"count": count}}
    return hpcopt.run(job, tmp_path / "out.h5", quiet=True), opened(tmp_path / "out.h5")


def test_number_text_and_boolean_axes(tmp_path):
    def function(n, word, loud, scale, unused=object()):  # noqa: B008
        assert (type(n), type(word), type(loud)) == (int, str, bool)
        return n * len(word) * (10 if loud else 1) * scale

    _, store = sweep(tmp_path, function, {"n": range(1, 4), "word": ["a", "=é b"], "loud": [True, False]}, scale=0.5)
    assert store.value.dims == ("n", "word", "loud", "run")
    assert store.value.sel(n=3, word="=é b", loud=True).item() == 60
    assert store.value.sel(n=2, word="a", loud=False).item() == 1


def test_arrays_of_any_length_and_keys_that_come_and_go(tmp_path):
    def function(n):
        return {"n": n, "ramp": np.arange(n), "status": 7} | ({"table": [[1, 2], [3, 4]]} if n == 2 else {})

    _, store = sweep(tmp_path, function, {"n": [1, 2, 3]})
    np.testing.assert_array_equal(store.ramp.sel(run=0), [[0, np.nan, np.nan], [0, 1, np.nan], [0, 1, 2]])
    assert store.table.sum(["table_dim0", "table_dim1", "run"], min_count=1).fillna(-1).values.tolist() == [-1, 10, -1]
    assert (store.n_result.values.ravel().tolist(), store.status_result.mean(), store.status.mean()) == (
        [1, 2, 3],
        7,
        1,
    )


@pytest.mark.parametrize("result", [None, ["text"], 1j, float("nan"), {"a/b": 1}, {"a": [np.nan]}, [[1], [1, 2]], {}])
def test_what_cannot_be_stored_fails_that_run_only(tmp_path, result):
    outcome, store = sweep(tmp_path, lambda x: result if x else 1.0, {"x": [0, 1]})
    assert (outcome.exit_status, store.status.values.ravel().tolist()) == (1, [1, 2])


def test_a_call_cannot_change_the_arguments_of_the_next(tmp_path):
    _, store = sweep(tmp_path, lambda x, items: items.pop() + x, {"x": [0, 10]}, count=3, items=[1, 2])
    assert store.value.values.tolist() == [[2] * 3, [12] * 3]


def test_a_missing_argument_is_found_before_any_run(tmp_path):
    with pytest.raises(hpcopt.InputError, match="needs a value for 'y'"):
        sweep(tmp_path, lambda x, y: x, {"x": [1]})


def test_generators_are_independent_and_can_spawn(tmp_path):
    _, store = sweep(tmp_path, lambda x, rng: [rng.random(), rng.spawn(1)[0].random()], {"x": [1, 2]}, count=2000)
    draws = store.value.transpose("run", ...).values.reshape(2000, 4)
    assert len(np.unique(draws)) == 8000
    assert np.abs(np.corrcoef(draws.T) - np.eye(4)).max() < 0.09
    assert np.abs(draws.mean(axis=0) - 0.5).max() < 0.025


@needs_mpi
def test_a_file_that_imports_its_neighbours_on_sampled_points_that_grow(tmp_path):
    write(tmp_path / "code/parts/__init__.py", "from .noise import jitter")
    write(tmp_path / "code/parts/noise.py", "def jitter(rng): return rng.normal()")
    write(
        tmp_path / "code/f.py", "def f(x, y, rng):\n    from parts import jitter\n    return x + y + 1e-6 * jitter(rng)"
    )
    write(
        tmp_path / "job.toml",
        '[function]\ncall = "code/f.py:f"\n[points]\ncount = 32\nranges = {x = [0, 1], y = [5, 6]}\n[runs]\ncount = 3',
    )
    hpcopt_in(tmp_path, "run", "job.toml", "-o", "three.h5", ranks=3)
    hpcopt.run(tmp_path / "job.toml", tmp_path / "one.h5", overrides={"points.count": 8}, quiet=True)
    assert hpcopt.run(tmp_path / "job.toml", tmp_path / "one.h5", quiet=True).computed == 24 * 3
    assert_same_results(tmp_path / "one.h5", tmp_path / "three.h5")
    store = opened(tmp_path / "one.h5")
    assert 0 < abs(store.value - store.x - store.y).max() < 1e-5


def test_simulation_stores_trajectories(tmp_path):
    job = {
        "problem": {"name": "sir2p"},
        "simulate": {"tau_xy": "rho_xy"},
        "sweep": {"infected_x": [1, 10], "rho_xy": [0.001, 0.03]},
    }
    hpcopt.run(job, tmp_path / "scan.h5", quiet=True)
    store = opened(tmp_path / "scan.h5").sel(run=0)
    assert store.cost.sel(infected_x=1, rho_xy=0.03).item() == pytest.approx(6.20928522721946, rel=1e-12)
    expected = hpcopt.trajectory("sir2p", {"rho_xy": 0.001, "tau_xy": 0.001}, infected_x=10)
    np.testing.assert_array_equal(store.trajectory.sel(infected_x=10, rho_xy=0.001), expected)
    with pytest.raises(hpcopt.InputError, match=r"rho_xy = 0\.5: expected values from 0\.001 to 0\.03"):
        hpcopt.run(job, tmp_path / "other.h5", overrides={"sweep.rho_xy": [0.5]})
