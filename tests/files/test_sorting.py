import pickle
import tempfile
import tracemalloc

import numpy as np
import pytest

from feederscope import InputError
from feederscope.files import sorting
from feederscope.files.sorting import Timeline
from feederscope.files.times import from_us


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch, tmp_path):
    monkeypatch.setattr(sorting, "BLOCK_NUMBERS", 24)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


@pytest.mark.parametrize(("count", "times"), [(1, 1), (8, 3), (64, 1), (300, 20), (300, 9000)])
def test_groups_are_those_of_a_stable_sort(count, times):
    stamps = np.random.default_rng(count).integers(times, size=count).tolist()
    rows = [[time, line, -line] for line, time in enumerate(stamps)]
    expected = [[row for row in rows if row[0] == time] for time in sorted(set(stamps))]
    timeline = Timeline(rows, 3)
    assert [group.tolist() for group in timeline.groups(timeline.span())] == expected
    span = timeline.span(from_us(2), from_us(times // 2))
    within = [group for group in expected if 2 <= group[0][0] < times // 2]
    assert [group.tolist() for group in timeline.groups(span)] == within


def test_a_period_is_dated_by_its_last_row():
    timeline = Timeline([(time, 0) for time in (10, 11, 18, 20, 47)], 2, period_us=10)
    assert [timeline.time(k).microsecond for k in range(len(timeline))] == [10, 20, 47]


def test_files_have_names_only_in_a_given_folder_and_a_copy_shares_them(tmp_path):
    rows = [(k % 7, k) for k in range(40)]
    nameless = Timeline(rows, 2)
    assert not list(tmp_path.iterdir())
    copy = pickle.loads(pickle.dumps(Timeline(rows, 2, folder=tmp_path)))
    assert copy.time(-1) == nameless.time(-1) == from_us(6)
    assert len(list(tmp_path.iterdir())) == 2


def test_memory_does_not_grow_with_rows_out_of_order(monkeypatch):
    monkeypatch.setattr(sorting, "BLOCK_NUMBERS", 8192)

    def peak(count):
        tracemalloc.start()
        timeline = Timeline(([k * 7919 % 300, k, *[0] * 62] for k in range(count)), 64)
        assert sum(map(len, timeline.groups(timeline.span()))) == count
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(2100) * 1.5 > peak(6300)


def test_too_many_rows_at_one_time(monkeypatch):
    monkeypatch.setattr(sorting, "LARGEST_GROUP", 20)
    with pytest.raises(InputError, match="more rows than the limit"):
        Timeline([(0, line) for line in range(50)], 2)
