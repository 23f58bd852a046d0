"""All-to-all exchanges whose messages may lie on disk, and are sent a few at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from spark_bis.engine.local.arrays import Array
from spark_bis.engine.local.messages import Exchanges, Messages
from spark_bis.engine.local.serialization import Stored
from spark_bis.engine.spilling.batches import Batch, Buckets
from spark_bis.engine.spilling.store import Store


@dataclass(frozen=True)
class Peers:
    """The connection of worker number `index` to all `count` workers."""

    index: int
    count: int
    store: Store
    is_answered: Callable[[], bool] = lambda: False
    """Tells whether an earlier Spark job has already delivered the next exchange's messages."""

    def exchange(self, fill_outbox: Callable[[], Messages]) -> Exchanges[Messages]:
        """Send the messages that `fill_outbox` builds, and return those that arrive here.

        A replay skips `fill_outbox`, so a worker must send itself any result that it needs later.
        """
        if self.count == 1:
            return fill_outbox()
        return (yield {} if self.is_answered() else fill_outbox())

    def exchange_by_slice(
        self, make_outboxes: Callable[[], Iterable[Messages]]
    ) -> Exchanges[list[dict[int, Stored]]]:
        """Send the messages of all slices in one exchange.

        `make_outboxes` yields an outbox for each slice. This returns an inbox for each, by sender.
        """

        def fill_outbox() -> Messages:
            pieces = [
                {receiver: self.store.put(payload) for receiver, payload in outbox.items()}
                for outbox in make_outboxes()
            ]
            receivers = {self.index}.union(*pieces)
            return {receiver: [x.get(receiver) for x in pieces] for receiver in receivers}

        inbox = yield from self.exchange(fill_outbox)
        return [
            {sender: pieces[i] for sender, pieces in inbox.items() if pieces[i]}
            for i in range(len(inbox[self.index]))
        ]

    def send_rows(self, batches: Iterable[tuple[int, Array, Batch]]) -> Exchanges[Buckets]:
        """Send rows to other workers in one exchange, and return those that came here.

        Each item of `batches` is the bucket to put the rows in, each row's receiver, and the rows.
        """

        def fill_outbox() -> Messages:
            by_bucket: dict[int, Buckets] = defaultdict(lambda: Buckets(self.store))
            for bucket, receivers, batch in batches:
                by_bucket[bucket].add(receivers, batch)
            outbox: dict[int, list[Any]] = defaultdict(list)
            for bucket, by_receiver in by_bucket.items():
                for receiver, pieces in by_receiver.pieces.items():
                    outbox[receiver].append((bucket, pieces))
            return dict(outbox)

        received = Buckets(self.store)
        for message in (yield from self.exchange(fill_outbox)).values():
            for bucket, pieces in message:
                received.pieces[bucket] += pieces
        return received
