"""A program's exchanges among resident workers, whose stored pieces travel a few at a time."""

import time
from collections import defaultdict, deque

import numpy as np

from spark_bis.engine.local.arrays import Array
from spark_bis.engine.local.messages import Messages
from spark_bis.engine.local.serialization import Stored, deserialize, serialize, stored_pieces
from spark_bis.engine.runners.transport import Transport
from spark_bis.engine.spilling.store import Store


class ResidentExchange:
    """Makes a program's exchanges. Worker 0's clock tells all workers when to pause.

    An exchange takes several turns on the transport if it is large. No worker starts a turn before
    it has received the last one, so neither the queues nor the inboxes outgrow a few batches.
    """

    def __init__(self, transport: Transport, workers: int, store: Store) -> None:
        self._transport = transport
        self._others = [other for other in range(workers) if other != transport.index]
        self._store = store
        self.pause_at: float | None = None
        self.is_pausing = False

    def __call__(self, outbox: Messages) -> Messages:
        is_due = self.pause_at is not None and time.monotonic() > self.pause_at
        self.is_pausing |= is_due
        unsent = {other: outbox[other] for other in self._others if other in outbox}
        waiting = {other: deque(stored_pieces(payload)) for other, payload in unsent.items()}
        first_turn: dict[int, object] = {}
        pieces: dict[int, list[Stored]] = defaultdict(list)
        has_more = True
        while has_more:
            turn = {other: self._take_some(queue) for other, queue in waiting.items() if queue}
            has_more = any(waiting.values())
            receivers = self._others if is_due or has_more else {*turn, *unsent}
            sent = {
                other: serialize([is_due, has_more, turn.pop(other, []), unsent.pop(other, None)])
                for other in receivers
            }
            for sender, data in self._transport.exchange(sent).items():
                if data:
                    pause, goes_on, some_pieces, payload = deserialize(data)
                    self.is_pausing |= pause
                    has_more |= goes_on
                    pieces[sender] += (self._store.put_bytes(x.data) for x in some_pieces)
                    if payload is not None:
                        first_turn[sender] = data
        inbox = {x: deserialize(data, pieces[x])[-1] for x, data in first_turn.items()}
        inbox[self._transport.index] = outbox.get(self._transport.index)
        return {sender: payload for sender, payload in sorted(inbox.items()) if payload is not None}

    def _take_some(self, queue: deque[Stored]) -> list[Array]:
        """Return the bytes of the next pieces, up to one receiver's share of a batch."""
        taken = []
        room = self._store.batch_bytes / len(self._others)
        while queue and room > 0:
            taken.append(np.frombuffer(queue.popleft().read(), np.uint8))
            room -= len(taken[-1])
        return taken
