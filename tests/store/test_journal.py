"""Damage to the journal costs the records that it touches, and no others."""

import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from store.synthetic import checked_runs, payload, runs_of, study

from hpcopt import HpcoptError, InputError
from hpcopt.store import writer as writing
from hpcopt.store.journal import MAGIC, journal_path
from hpcopt.store.writer import Writer

STUDY = study()
FOLDED, RECORDS = [3], [[0, 1], [6], [2, 7, 8], [11], [4, 9]]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """The bytes of a store and of its journal, and where each record ends."""
    path, ends = tmp_path_factory.mktemp("original") / "s.h5", []
    with Writer(path, STUDY) as writer:
        writer.append(payload(STUDY, FOLDED))
        writer.fold()
        for cells in RECORDS:
            writer.append(payload(STUDY, cells))
            ends.append(journal_path(path).stat().st_size)
    return path.read_bytes(), journal_path(path).read_bytes(), ends


@settings(max_examples=80)
@given(data=st.data())
def test_any_cut_or_corruption_loses_exactly_the_records_hit(original, data):
    store, journal, ends = original
    near_a_frame = st.builds(int.__add__, st.sampled_from([0, *ends[:-1]]), st.integers(0, 40))
    places = st.integers(0, len(journal) - 1) | near_a_frame
    junk = st.binary(min_size=1, max_size=8) | st.sampled_from([MAGIC, bytes(512)])
    damaged = bytearray(journal)
    for place, noise in data.draw(st.lists(st.tuples(places, junk), max_size=3)):
        damaged[place : place + len(noise)] = noise
    damaged = damaged[: data.draw(st.none() | places)]
    spans = zip(RECORDS, [0, *ends], ends, strict=False)
    intact = [(cells, stop - start) for cells, start, stop in spans if damaged[start:stop] == journal[start:stop]]
    expected = runs_of(STUDY, FOLDED + [cell for cells, _ in intact for cell in cells])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "s.h5")
        path.write_bytes(store)
        journal_path(path).write_bytes(damaged)
        assert checked_runs(path) == expected
        with Writer(path, STUDY) as writer:
            assert bool(writer.warnings) == (sum(size for _, size in intact) < len(damaged))
        assert checked_runs(path) == expected


def test_the_journal_of_another_job_is_neither_read_nor_removed(original, tmp_path):
    path, other = tmp_path / "s.h5", study((7, 8, 9))
    with Writer(path, other):
        pass
    journal_path(path).write_bytes(original[1])
    assert checked_runs(path) == set()
    for _ in range(2):
        with pytest.raises(InputError, match="results of a different job"):
            Writer(path, other)
        assert journal_path(path).read_bytes() == original[1]
        path.unlink(missing_ok=True)


def test_a_store_swapped_under_a_running_job_does_not_cost_its_journal(original, tmp_path):
    path, other = tmp_path / "s.h5", study((7, 8, 9))
    with Writer(path, other) as writer:
        writer.append(payload(other, [0]))
        path.write_bytes(original[0])
        with pytest.raises(HpcoptError, match="no longer holds this job"):
            writer.fold()
    assert path.read_bytes() == original[0]
    path.unlink()
    with Writer(path, other):
        assert checked_runs(path) == {(7, 0)}


def test_a_journal_whose_store_was_deleted_is_still_used(original, tmp_path):
    journal_path(tmp_path / "s.h5").write_bytes(original[1])
    with Writer(tmp_path / "s.h5", STUDY):
        pass
    assert checked_runs(tmp_path / "s.h5") == runs_of(STUDY, [cell for cells in RECORDS for cell in cells])


def test_the_journal_is_folded_in_once_it_outgrows_the_store(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "SMALLEST_FOLD_BYTES", 0)
    path, long, folds = tmp_path / "s.h5", study(count=100), 0
    with Writer(path, long) as writer:
        path.chmod(0o660)
        for cell in range(long.total):
            writer.append(payload(long, [cell]))
            writer.maintain()
            folds += not journal_path(path).exists()
    assert 2 <= folds <= 6
    assert len(checked_runs(path)) == long.total
    assert path.stat().st_mode & 0o777 == 0o660
