"""A rebuild that begins while results still come must end as one that begins afterwards."""

import numpy as np
import pytest
from commands import assert_same_results
from store.synthetic import checked_runs, payload, runs_of, study

from hpcopt.store import codec, rebuild, slabs, writer
from hpcopt.store.records import Batch, Failure, Labelled
from hpcopt.store.writer import Writer

STUDY = study(xs=range(6), count=40)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(slabs, "BLOCK_BYTES", 8 * 16)
    monkeypatch.setattr(writer, "HEAD_START_BYTES", 1)


def written(path, payloads, has_time):
    """Returns how many blocks were left to the end."""
    blocks, write = [], rebuild.Rebuild.write
    with Writer(path, STUDY) as store, pytest.MonkeyPatch.context() as patch:
        for one in payloads:
            store.append(one)
            for _ in range(3):
                store.maintain(has_time=has_time)
        patch.setattr(rebuild.Rebuild, "write", lambda *arguments: blocks.append(write(*arguments)))
        store.fold()
    assert not list(path.parent.glob(f"{path.name}.*"))
    return len(blocks)


def both_ways(folder, payloads):
    left = [written(folder / f"{has_time}.h5", payloads, has_time) for has_time in (True, False)]
    assert_same_results(folder / "True.h5", folder / "False.h5")
    return left


def test_little_is_left_to_the_end(tmp_path):
    chunks = np.random.default_rng(1).permutation(np.arange(STUDY.total).reshape(-1, 6))
    ahead, afterwards = both_ways(tmp_path, [payload(STUDY, chunk) for chunk in chunks])
    assert ahead < afterwards / 4
    assert checked_runs(tmp_path / "True.h5") == runs_of(STUDY, range(STUDY.total))


def test_blocks_that_gain_no_runs_are_copied_and_all_others_are_written_afresh(tmp_path, monkeypatch):
    path, late, copied, copy = tmp_path / "a.h5", [3, 100, 239], [], slabs.copy_chunk
    written(path, [payload(STUDY, [cell for cell in range(40, 240) if cell not in late])], False)

    def watched(source, target, shape, start):
        copied.extend([start] * (source.name == "/cost"))
        return copy(source, target, shape, start)

    monkeypatch.setattr(slabs, "copy_chunk", watched)
    written(path, [payload(STUDY, [cell]) for cell in late], False)
    assert set(copied) == {40 * point + run for point in range(6) for run in (0, 16, 32)} - {0, 96, 232}
    assert checked_runs(path) == runs_of(STUDY, [3, *range(40, 240)])


def test_runs_that_come_twice_or_after_a_failure_are_not_lost(tmp_path):
    failed = codec.encode(Batch(failures=[Failure(cell, "at first") for cell in range(100, 120)]))
    early = [payload(STUDY, range(8))] * 3  # they seem to complete their block
    both_ways(tmp_path, [*early, failed, payload(STUDY, range(120, 240)), payload(STUDY, range(8, 120))])
    assert checked_runs(tmp_path / "True.h5") == runs_of(STUDY, range(STUDY.total))


def test_results_of_a_new_shape_or_text_start_it_again(tmp_path):
    def result(cells, length, text):
        values = {"curve": Labelled(("step",), np.ones((40, length))), "outcome": Labelled((), np.zeros(40))}
        return codec.encode(Batch(np.arange(cells, cells + 40), values, texts={"outcome": [text]}))

    both_ways(tmp_path, [result(0, 2, "spread"), result(40, 3, "spread"), result(80, 3, "extinct")])


def test_a_job_that_ends_without_its_rebuild_leaves_the_journal_whole(tmp_path):
    with Writer(tmp_path / "store.h5", STUDY) as store:
        store.append(payload(STUDY, range(100)))
        store.maintain(has_time=True)
        assert list(tmp_path.glob("*.rebuilding"))
    assert not list(tmp_path.glob("*.rebuilding"))
    assert checked_runs(tmp_path / "store.h5") == runs_of(STUDY, range(100))
