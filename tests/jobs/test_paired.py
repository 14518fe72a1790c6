"""Common random numbers, and the statistics that allow for them."""

import numpy as np
import pytest
from in_process import fill
from scipy import stats

import hpcopt
from hpcopt import InputError, analysis
from hpcopt.analysis.statistics.dataset import difference
from hpcopt.job import load_job


def noisy(shift, scale, rng):
    draw = rng.normal()
    if shift == 9 and draw > 1:
        raise ValueError
    return {"value": scale * (draw + shift) + 0.1 * shift * rng.normal(), "path": [draw, draw + shift], "sign": "any"}


def job(shifts=(0, 1), **runs):
    return {
        "function": {"call": noisy},
        "sweep": {"shift": list(shifts), "scale": [1, 2]},
        "runs": {"count": 30} | runs,
    }


def test_run_k_has_one_stream_at_every_point():
    def keys(**runs):
        loaded = load_job(job(**runs))
        return np.array([loaded.key(cell) for cell in range(120)], np.uint64).reshape(4, 30)

    paired = keys(paired=True)
    assert (paired == paired[0]).all()
    assert len({*paired[0], *keys(paired=True, seed=2)[0]}) == 60
    assert len(np.unique(keys())) == 120
    assert paired[0, :2].tolist() == [7267464390296865810, 7935374737290561512]  # stores depend on them


def test_pairing_is_part_of_the_identity_only_when_on(tmp_path):
    assert load_job(job(paired=False)).study.layout == load_job(job()).study.layout
    for first, second in ((False, True), (True, False)):
        store = fill(job(paired=first), tmp_path / f"{first}.h5").store
        assert any("paired" in line for line in analysis.summary(store)) == first
        with pytest.raises(InputError, match=r"runs\.paired is"):
            fill(job(paired=second), store)


def test_differences_have_the_interval_of_the_paired_t_test(tmp_path):
    store = fill(job(paired=True), tmp_path / "paired.h5").store
    found, values = difference(store, {"shift": 0}, confidence=0.9), hpcopt.load(store).value
    for scale in (1, 2):
        test, at = stats.ttest_rel(*values.sel(scale=scale, shift=[1, 0]).values), found.sel(shift=1, scale=scale)
        assert [at.lower, at.upper] == pytest.approx(list(test.confidence_interval(0.9)))
        assert at.pairs == 30
    corner = difference(store, {"shift": 0, "scale": 1}).difference
    np.testing.assert_allclose(corner, (values - values.sel(shift=0, scale=1)).mean("run"))
    np.testing.assert_allclose(difference(store, {"shift": 0}, variable="path").difference[1], [[0, 1], [0, 1]])
    apart = difference(fill(job(), tmp_path / "apart.h5").store, {"shift": 0})
    assert (apart.standard_error[1] > 8 * found.standard_error[1]).all()


def test_what_a_difference_lacks_is_said(tmp_path):
    tables = job((0, 9), paired=True, skip="shift == 0 and scale == 2")
    result = fill(tables, tmp_path / "s.h5")
    with pytest.warns(UserWarning, match="left out|without a baseline") as caught:
        found = difference(result.store, {"shift": 0})
    assert found.pairs[1].values.tolist() == [30 - result.failed // 2, 0]
    assert "1 point without a baseline" in str(caught[0].message)
    assert f"left out {result.failed // 2} pairs" in str(caught[1].message)
    for baseline, variable, message in (
        ({}, None, "expected a value"),
        ({"shift": [0, 9]}, None, "not one"),
        ({"shift": 0}, "sign", "no difference"),
    ):
        with pytest.raises(InputError, match=message):
            difference(result.store, baseline, variable=variable)


def test_compare_tests_pairs(tmp_path):
    def search(skill, rng):
        return {"cost": rng.random() - skill, "evaluations": 10}

    tables = {"function": {"call": search}, "sweep": {"skill": [0.4, 0.55]}, "success": {"reference": 0}}
    store = fill(tables | {"runs": {"count": 60, "paired": True}}, tmp_path / "s.h5").store
    found = analysis.compare(store, store, select_first={"skill": 0.55}, select_second={"skill": 0.4})
    gained = int(found.hits[0] - found.hits[1])
    assert found.p_value.values.tolist() == pytest.approx([2 * 0.5**gained, 2 * 0.5**gained, 2 * 0.5**60])
    assert found.effect.sel(test="cost") == 1
    assert "McNemar" in found.attrs["text"]


def test_a_race_cannot_be_paired():
    with pytest.raises(InputError, match=r"cannot be used with runs\.paired"):
        load_job(job(paired=True) | {"racing": {}})
