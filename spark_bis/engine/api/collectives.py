"""Collective operations, as generators that all workers run in step.

A program writes `values = yield from all_gather(worker.count, value)`, and never learns how the
messages travel. It must not write to an array that it has received.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spark_bis.engine.local.arrays import Array, concat, group_positions, take_rows
from spark_bis.engine.local.messages import Exchanges, Messages
from spark_bis.engine.local.serialization import Payload


def all_gather(workers: int, payload: Payload) -> Exchanges[list[Payload]]:
    """Return every worker's payload, in the order of the workers."""
    inbox = yield dict.fromkeys(range(workers), payload)
    return list(inbox.values())


def all_reduce(workers: int, *values: Any) -> Exchanges[list[Any]]:
    """Return the sum of each number or array over the workers. All workers get the same bits."""
    # Python's integers cannot overflow, so single numbers leave NumPy before they are added.
    terms = [value if np.ndim(value) else np.asarray(value).item() for value in values]
    gathered = yield from all_gather(workers, terms)
    return [sum(column) for column in zip(*gathered, strict=True)]


def all_to_all(workers: int, receivers: Array, *columns: Any) -> Exchanges[list[Any]]:
    """Send row i of some columns to worker `receivers[i]`, and return the rows that came here."""
    if workers == 1:
        return list(columns)
    inbox = yield {
        receiver: [take_rows(column, rows) for column in columns]
        for receiver, rows in group_positions(receivers)
    }
    return concat_inbox(inbox, columns)


def concat_inbox(inbox: Messages, like: Sequence[Any]) -> list[Any]:
    """Concatenate messages that are lists of columns. `like` gives the types if none arrived."""
    return [
        concat([column[:0], *(message[i] for message in inbox.values())])
        for i, column in enumerate(like)
    ]


def run_together(*generators: Exchanges[Any]) -> Exchanges[list[Any]]:
    """Run several generators side by side, so that they share their exchanges."""
    results: list[Any] = [None] * len(generators)
    inboxes: dict[int, Any] = dict.fromkeys(range(len(generators)))
    while True:
        outbox: Messages = {}
        for i in list(inboxes):
            try:
                for receiver, payload in generators[i].send(inboxes[i]).items():
                    outbox.setdefault(receiver, [None] * len(generators))[i] = payload
            except StopIteration as end:
                results[i] = end.value
                del inboxes[i]
        if not inboxes:
            return results
        inbox = yield outbox
        inboxes = {
            i: {sender: shared[i] for sender, shared in inbox.items() if shared[i] is not None}
            for i in inboxes
        }
