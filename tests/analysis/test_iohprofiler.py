"""The archive for IOHanalyzer, read here by the format's rules, and by iohinspector where that is installed."""

import json
import posixpath
import re
import zipfile

import numpy as np
import pytest
from analysis.benchmark_stores import BUDGET, GAPS, benchmark, ordered, random_runs
from analysis.synthetic_stores import axis, study, write

from hpcopt import InputError, analysis

BUDGETS = [1, 100, 600, 1200, 3000, int(BUDGET)]


def read(path):
    """For each file of facts, those facts and each run's rows."""
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            assert re.fullmatch(r"algorithm_\d+/(IOHprofiler_f\d+\.json|data_f\d+/IOHprofiler_f\d+_DIM\d+\.dat)", name)
            if name.endswith(".json"):
                facts = json.loads(archive.read(name), parse_constant=pytest.fail)
                (scenario,) = facts["scenarios"]
                text = archive.read(posixpath.join(posixpath.dirname(name), scenario["path"])).decode("ascii")
                before, *runs = text.split(" ".join(facts["attributes"]) + "\n")
                assert (before, len(runs)) == ("", len(scenario["runs"]))
                yield facts, [np.array(run.split(), float).reshape(-1, 2) for run in runs]


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder, (excess, time) = tmp_path_factory.mktemp("ioh"), random_runs((2, 3, 8))
    failed = np.zeros(excess.shape, bool)
    # Two runs fail, three end at the same cost without reaching a target, and one reaches some at its first evaluation.
    failed[0, 0, :2], excess[1, 1, :3], excess[0, 1, 0], time[0, 1, 0] = True, 7, 1e-4, 3
    store = benchmark(folder / "a.h5", excess, time, failed=failed)
    with pytest.warns(UserWarning, match="infinity for 2 runs"):
        return store, analysis.export(store, folder / "a.zip"), np.where(failed, np.inf, excess)


def test_the_archive_gives_back_our_run_lengths(exported):
    store, path, excess = exported
    ert, shares = np.zeros((2, 3)), np.zeros((2, len(BUDGETS)))
    for facts, runs in read(path):
        setting, instance = int(facts["algorithm"]["name"].removeprefix("x=")), facts["function_id"] - 1
        assert (facts["function_name"], facts["maximization"]) == (f"instance={instance}", False)
        assert facts["scenarios"][0]["dimension"] == 3
        for rows, about, final in zip(runs, facts["scenarios"][0]["runs"], excess[setting, instance], strict=True):
            assert (rows[0, 0], rows[-1, 0], about["evals"]) == (1, BUDGET, BUDGET)
            assert (np.diff(rows[:, 0]) > 0).all()
            assert (rows[1:, 1] <= rows[:-1, 1]).all()
            assert rows[-1, 1] == pytest.approx(final) == (about["best"]["y"] or np.inf)
        times = np.array([[rows[rows[:, 1] <= gap, 0].min(initial=np.inf) for gap in GAPS] for rows in runs])
        hits = np.isfinite(times[:, -1]).sum()
        ert[setting, instance] = np.minimum(times[:, -1], BUDGET).sum() / hits if hits else np.inf
        shares[setting] += (times[..., None] <= BUDGETS).mean(axis=(0, 1)) / 3
    np.testing.assert_allclose(ert, analysis.ert(store).ert)
    np.testing.assert_allclose(shares, analysis.ecdf(store, BUDGETS, pooled=True))


def test_iohinspector_finds_our_ert_and_our_curves(exported, tmp_path):
    iohinspector = pytest.importorskip("iohinspector", reason="iohinspector, of the extra `peers`, is not installed")
    store, path, _ = exported
    with zipfile.ZipFile(path) as archive:
        archive.extractall(tmp_path)
    manager, by = iohinspector.DataManager(), ["algorithm_name", "function_id"]
    manager.add_folder(str(tmp_path))
    data = manager.load(include_columns=list(by))
    assert data["data_id"].n_unique() == 48
    times = iohinspector.metrics.aggregate_running_time(data, free_vars=by, f_min=0.001, f_max=1, eval_max=BUDGET)
    theirs = times[times.raw_y == times.raw_y.min()].sort_values(by).ERT
    np.testing.assert_allclose(theirs, analysis.ert(store).ert.values.ravel())
    # Its curve is a mean over a range of targets, so a very narrow range gives the curve of one target.
    curves = [
        iohinspector.metrics.get_data_ecdf(data, f_min=gap, f_max=gap * (1 + 1e-9), eval_values=BUDGETS)
        .sort_values(["algorithm_name", "evaluations"])
        .eaf
        for gap in GAPS
    ]
    np.testing.assert_allclose(np.mean(curves, axis=0), analysis.ecdf(store, BUDGETS, pooled=True).values.ravel())


def test_users_text_stays_text_and_settings_stay_apart(tmp_path):
    names = ['../../"a"\n', "é" * 70 + "1", "é" * 70 + "2"]
    store = ordered(tmp_path / "a.h5", 3, 2, axes=[axis("solver.name", names)], held_out=[1])
    found = [facts for facts, _ in read(analysis.export(store, tmp_path / "a.zip"))]
    assert found[0]["algorithm"]["name"] == 'name=../../"a" '
    assert len({facts["algorithm"]["name"] for facts in found}) == 3
    assert {facts["function_name"] for facts in found} == {"instance=0", "instance=1 (held out)"}
    assert not any("experiment_attributes" in facts for facts in found)


def test_an_unfinished_store_exports_its_finished_runs(tmp_path):
    store = ordered(tmp_path / "a.h5", 2, 1, done=np.array([[[True, False]], [[False, False]]]))
    with pytest.warns(UserWarning, match="1 finished run of the full grid's 4"):
        assert [len(runs) for _, runs in read(analysis.export(store, tmp_path / "a.zip"))] == [1]


def test_a_function_has_only_its_final_costs_and_a_refusal_leaves_no_file(tmp_path):
    described = study([axis("function.x", [0, 1])], 1, "function", job={"success": {"reference": 1, "tolerance": 0.1}})
    store = write(tmp_path / "a.h5", described, {"cost": [[3], [1]], "evaluations": [[9], [1]]})
    with pytest.warns(UserWarning, match="seem to reach them at the end"):
        path = analysis.export(store, tmp_path / "a.zip")
    assert [runs[0].tolist() for _, runs in read(path)] == [[[1, np.inf], [9, 2]], [[1, 0]]]
    with pytest.raises(InputError, match="takes no per or variable"):
        analysis.export(store, tmp_path / "b.zip", per="point")
    for values, said in [({}, "has no run lengths"), ({"evaluations": [[9], [np.nan]]}, "nan evaluations at x=1")]:
        broken = write(tmp_path / f"{len(values)}.h5", described, {"cost": [[3], [1]]} | values)
        with pytest.raises(InputError, match=said):
            analysis.export(broken, tmp_path / "b.zip")
    assert [file.name for file in tmp_path.iterdir() if file.suffix != ".h5"] == ["a.zip"]
