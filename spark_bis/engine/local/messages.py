"""The types of the messages that workers exchange."""

from collections.abc import Generator
from typing import TypeVar

from spark_bis.engine.local.serialization import Payload

_T = TypeVar("_T")
Messages = dict[int, Payload]
"""An outbox is keyed by the receiving worker. An inbox is keyed by the sender, in rising order."""
Exchanges = Generator[Messages, Messages, _T]
"""A generator that yields an outbox, is sent the inbox, and so on, and then returns a value.

Each yield is one exchange. All workers run the same generator in step.
"""
