"""The spill file, and the operations on stored rows."""

import os
import signal
import stat
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_bis.engine.api import Store, sum_by_key
from spark_bis.engine.local.arrays import find_ranges, hash_ids
from spark_bis.engine.local.graph import EdgeBatch, fingerprint_arrays
from spark_bis.engine.local.hash_table import IntegerNumbering
from spark_bis.engine.spilling.edge_list import EdgeList
from spark_bis.engine.spilling.slicing import IdSample, Survey, choose_slicing
from spark_bis.engine.spilling.spill_file import SpillFile
from spark_bis.engine.storage.rows import ROW_BYTES, Kind, RowsByKind, payload_rows
from tests.oracle import EXTREME

SECRET = b"alice@example.com" * 500


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARK_LOCAL_DIRS", f"{tmp_path},{tmp_path}")
    return tmp_path


@given(st.lists(st.integers(0, 20_000) | st.none(), max_size=30), st.booleans())
def test_records_survive_in_any_order_of_writing_and_freeing(sizes, is_encrypted):
    file, records, most_pages = SpillFile(is_encrypted), [], 0
    for i, size in enumerate(sizes):
        if size is not None:
            data = np.random.default_rng(i).bytes(size)
            records.append((file.write(data), data))
        elif records:
            file.free(records.pop(i % len(records))[0])
        most_pages = max(most_pages, sum(-(-len(data) // 4096) for _, data in records))
    assert all(bytes(file.read(record)) == data for record, data in records)
    assert file.size == 4096 * most_pages
    file.close()


@pytest.mark.parametrize("is_encrypted", [False, True])
def test_the_file_is_private_has_no_name_and_is_unreadable_if_encrypted(folder, is_encrypted):
    file = SpillFile(is_encrypted)
    for _ in range(2):
        file.write(SECRET)
    link = Path(f"/proc/self/fd/{file._file.fileno()}")
    assert os.readlink(link).startswith(str(folder)) and not list(folder.iterdir())
    assert stat.S_IMODE(link.stat().st_mode) == 0o600
    content = link.read_bytes()
    assert content.count(content[:4096]) == 1 if is_encrypted else content.count(SECRET) == 2
    assert (b"alice" in content) != is_encrypted
    file.close()


def test_a_killed_process_leaves_no_file(folder):
    code = (
        "import os; from spark_bis.engine.spilling.spill_file import SpillFile; "
        "file = SpillFile(); file.write(b'x'); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == -signal.SIGKILL
    assert not list(folder.iterdir())


def test_a_store_spills_only_beyond_its_budget_and_frees_what_nothing_refers_to():
    store = Store(2_000_000)
    for _ in range(5):
        pieces = [store.put([np.ones(100_000)])]
        pieces.clear()
    assert (store.held_bytes, store.file.size) == (0, 0)
    for _ in range(5):
        pieces = [store.put([np.full(100_000, i)]) for i in range(3)]
        assert [piece.load()[0][-1] for piece in pieces] == [0, 1, 2]
        pieces.clear()
    assert 1_600_000 < store.file.size < 1_700_000
    store.close()


@pytest.mark.parametrize("size", [0, *range(ROW_BYTES - 72, ROW_BYTES - 24, 8), 3 * ROW_BYTES])
def test_stored_pieces_survive_rows_in_any_order(size):
    store = Store(ROW_BYTES)
    arrays = [np.full(size, i, np.uint8) for i in range(3)]
    rows = list(payload_rows(Kind.MESSAGE, 0, 0, {"pieces": list(map(store.put, arrays))}))
    np.random.default_rng(0).shuffle(rows)
    pieces = RowsByKind(store, rows).take_one(Kind.MESSAGE)["pieces"]
    assert [piece.load().tobytes() for piece in pieces] == [x.tobytes() for x in arrays]
    store.close()


@given(
    st.lists(st.lists(st.integers(-3, 3) | st.sampled_from(EXTREME), min_size=1, max_size=40)),
    st.booleans(),
    st.sampled_from([400, 1 << 20]),
)
def test_sums_by_key_are_those_of_a_counter(pieces, has_amounts, memory):
    store = Store(memory)
    stored = [store.put([np.array(x), np.full(len(x), 3)][: 1 + has_amounts]) for x in pieces]
    found = [pair for batch in sum_by_key(store, stored) for pair in zip(*batch, strict=True)]
    counts = Counter(key for piece in pieces for key in piece)
    assert sorted(found) == sorted(
        (key, count * (1 + 2 * has_amounts)) for key, count in counts.items()
    )
    store.close()


def test_integers_keep_their_numbers_while_the_table_grows():
    batches = np.random.default_rng(0).integers(-60_000, 60_000, (4, 70_000)) << 40
    numbering = IntegerNumbering(np.array(EXTREME[:2]))
    batches[2, 0] = numbering._absent
    numbers = [numbering.add(batch) for batch in batches[:2]]
    batches[2, 0] = numbering._absent
    numbers += map(numbering.add, batches[2:])
    assert np.array_equal(numbering.ids[np.array(numbers)], batches)
    assert sorted(numbering.ids) == sorted({*batches.ravel(), *EXTREME[:2]})


@given(st.sets(st.binary(max_size=20)), st.lists(st.binary(max_size=20), min_size=1))
def test_binary_ids_are_put_into_ranges_and_hashed_whatever_is_beside_them(bounds, values):
    ids = pa.array(values, pa.large_binary())
    ranges = find_ranges(pa.array(sorted(bounds), pa.large_binary()), ids)
    assert ranges.tolist() == [sum(bound <= value for bound in bounds) for value in values]
    alone = [hash_ids(pa.array([value], pa.large_binary()))[0] for value in values]
    assert hash_ids(ids).tolist() == alone and len(set(alone)) == len(set(values))


def test_no_worker_gets_too_many_copies_in_a_slice_however_its_ids_lie():
    random = np.random.default_rng(0)
    hub = np.zeros(500_000, np.int64)
    ids = [np.r_[hub, random.integers(2**62, size=300_000)], np.arange(400_000), np.arange(9) << 50]

    def survey(own):
        sample = IdSample(True, 1 << 20)
        for batch in np.array_split(own, 7):
            sample.add(batch)
        return Survey(False, sample.find_marks(100, 5_000_000))

    bounds = choose_slicing(list(map(survey, ids))).bounds
    assert np.array_equal(bounds, choose_slicing([survey(x[::-1]) for x in ids]).bounds)
    assert max(np.bincount(find_ranges(bounds, np.unique(x))).max() for x in ids) < 1.2 * 50_000
    assert len(bounds) <= 1.2 * 700_000 / 50_000


def test_batches_with_one_checksum_are_read_in_one_order_however_they_arrive():
    pairs = (1310785830743245911, -382485120705975364), (550017708432002069, 839330427620972452)
    batches = [np.array(pair)[:, None] for pair in pairs]
    assert len({fingerprint_arrays(*batch) for batch in batches}) == 1
    found = []
    for arrivals in (batches, batches[::-1]):
        edges = EdgeList(Store(1 << 20))
        for batch in arrivals:
            edges.add_edges(EdgeBatch(*batch))
        found.append([block.ids.tolist() for block in edges.drain(1 << 20)])
    assert found[0] == found[1]
