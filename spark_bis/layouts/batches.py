"""Remember which batches were appended to a layout, so that a retried batch is added only once.

The record is part of the manifest, so a batch and its id take effect in the same rename.
"""

import numbers
import string
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.errors import BisError, brief

REMEMBERED_BATCHES = 1000
"""How many ids are kept for each series. The ids of a series differ only in their final digits."""
_MAX_ID_LENGTH = 200


class Batch(NamedTuple):
    """One append that had a batch id."""

    id: str
    fingerprint: int
    """A hash of its edges, by which a retry is told from other edges under the same id."""


def check_batch_id(batch_id: object, append: bool) -> str | None:
    """Return a batch id as the text that is stored, or None if there is none."""
    if batch_id is None:
        return None
    if not append:
        raise BisError("batch_id is only used when appending; add append=True, or leave it out")
    is_number = isinstance(batch_id, numbers.Integral) and not isinstance(batch_id, bool)
    # `str` refuses an integer of thousands of digits.
    is_huge = isinstance(batch_id, int) and abs(batch_id) >= 10**_MAX_ID_LENGTH
    text = "" if is_huge else str(batch_id)
    is_valid_text = 0 < len(text) <= _MAX_ID_LENGTH and text.isprintable()
    if not (is_number or isinstance(batch_id, str)) or not is_valid_text:
        raise BisError(
            f"batch_id must be an integer, or a string of 1 to {_MAX_ID_LENGTH} printable "
            f"characters, got {brief(batch_id)}"
        )
    return text


def count_and_fingerprint(edges: DataFrame) -> tuple[int, int]:
    """Return the number of edges, and a hash of their ids that does not depend on their order.

    Other columns are left out, because a retry may fill them differently, as with a timestamp.
    """
    # Sums of 24-bit hashes cannot overflow a long. Two of them give 48 bits.
    edge_hash = F.xxhash64("src", "dst")
    low_bits = F.sum(edge_hash.bitwiseAND(0xFFFFFF))
    high_bits = F.sum(F.shiftrightunsigned(edge_hash, 40))
    count, fingerprint = edges.agg(F.count("*"), F.xxhash64(low_bits, high_bits)).collect()[0]
    return count, fingerprint


def was_appended(batch: Batch, history: tuple[Batch, ...], root: str) -> bool:
    """Tell whether this batch is a retry. Refuse an id that was used for other edges."""
    if batch in history:
        return True
    if any(earlier.id == batch.id for earlier in history):
        raise BisError(
            f"batch {batch.id!r} was already appended to {root} with other edges, so nothing was "
            "added; if these edges come from another stream, or from one with a new checkpoint, "
            'give that stream ids of its own, such as f"second-{batch_id}"'
        )
    return False


def remember(batch: Batch, history: tuple[Batch, ...]) -> tuple[Batch, ...]:
    """Add a batch to the history, and forget the oldest of its series if there are too many.

    So a busy stream never makes the layout forget the batches of another stream.
    """
    series = [earlier for earlier in history if _series_of(earlier) == _series_of(batch)]
    forgotten = series[0] if len(series) >= REMEMBERED_BATCHES else None
    return (*(earlier for earlier in history if earlier != forgotten), batch)


def _series_of(batch: Batch) -> str:
    return batch.id.rstrip(string.digits)
