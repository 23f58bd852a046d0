import pytest

import spark_bis as bis
from spark_bis.layouts.batches import Batch, check_batch_id, remember, was_appended
from tests.oracle import frame, rows


def test_a_retried_batch_is_added_once_and_a_reused_id_is_refused(spark, tmp_path):
    def append(pairs, batch_id):
        edges = frame(spark, pairs)
        return bis.write_partitioned(edges, tmp_path, append=True, batch_id=batch_id).edges

    bis.write_partitioned(frame(spark, [(0, 1)]), tmp_path, bis.make_plan(1))
    assert append([(1, 2), (2, 3)], 0) == 3
    assert append([(1, 2)], "other-0") == 4
    assert append([(2, 3), (1, 2)], "0") == 4
    with pytest.raises(bis.BisError, match=r"batch '0' was already appended .* with other edges"):
        append([(1, 2), (2, 4)], 0)
    assert rows(bis.read_partitioned(spark, tmp_path)) == [(0, 1), (1, 2), (1, 2), (2, 3)]


def test_a_busy_stream_forgets_only_its_own_old_batches():
    slow = Batch("slow-7", 1)
    history = (slow, *(Batch(f"fast-{number}", 1) for number in range(999)))
    for number in range(999, 1003):
        history = remember(Batch(f"fast-{number}", 1), history)
    assert len(history) == 1001
    assert was_appended(slow, history, "layout")
    assert was_appended(Batch("fast-3", 1), history, "layout")
    assert not was_appended(Batch("fast-2", 1), history, "layout")


@pytest.mark.parametrize(
    ("batch_id", "append", "message"),
    [(1, False, "append=True"), *((x, True, "must be") for x in (True, 1.5, "", "a\nb", [1]))],
)
def test_a_batch_id_that_cannot_be_used_is_refused(batch_id, append, message):
    with pytest.raises(bis.BisError, match=message):
        check_batch_id(batch_id, append)


def test_a_batch_id_of_very_many_digits_is_refused():
    with pytest.raises(bis.BisError, match="got an integer of about 5,000 digits"):
        check_batch_id(10**5000, append=True)
