"""An algorithm as steps at parts and at homes, and the loop that runs them all in one process."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from spark_bis.engine.parts import Home, Mail, Part
from spark_bis.engine.payloads import Parcel


class Reply(NamedTuple):
    """What a step leaves."""

    mail: Mail
    state: Parcel = ()
    """Stays in place for the next step of the same part or home."""
    totals: Sequence[float] = ()
    """Added up over the homes; all that the driver ever sees."""


class Round(NamedTuple):
    """A finished round; the start is round 0."""

    number: int
    totals: Sequence[float]


class Program(ABC):
    """Rounds in which homes write to parts, and parts answer."""

    parts_open: ClassVar[bool] = True
    """Whether `start` needs mail from `open`."""
    parts_remember: ClassVar[bool] = False
    """Whether `at_part` leaves a state."""

    def open(self, part: Part) -> Reply:
        """Tell the homes what they need to start."""
        return Reply({})

    @abstractmethod
    def start(self, home: Home, mail: Mail, given: Sequence[Parcel]) -> Reply:
        """Begin at a home; `given` holds ids and values from the user's rows."""

    @abstractmethod
    def at_part(self, part: Part, state: Parcel, mail: Mail) -> Reply:
        """Work on all of a part's edges. The state is empty the first time."""

    @abstractmethod
    def at_home(self, home: Home, state: Parcel, mail: Mail, last: Round) -> Reply:
        """Combine what the parts found. The home comes without its ids."""

    @abstractmethod
    def is_done(self, last: Round) -> bool:
        """Tell whether the result is ready."""

    @abstractmethod
    def result(self, home: Home, state: Parcel, last: Round) -> Sequence[Any]:
        """Return the columns of the home's rows."""

    def describe(self, last: Round) -> str:
        """Return a line of progress."""
        return f"round {last.number}"


def run_in_process(
    program: Program,
    parts: Mapping[int, Part],
    homes: Sequence[Home],
    given: Mapping[int, Sequence[Parcel]],
) -> list[Sequence[Any]]:
    """Run all rounds, and return each home's columns."""
    mail = _sorted((address, program.open(part)) for address, part in parts.items())
    at_homes = [program.start(home, mail[i], given.get(i, ())) for i, home in enumerate(homes)]
    at_parts = dict.fromkeys(parts, Reply({}))
    last = Round(0, added(reply.totals for reply in at_homes))
    while not program.is_done(last):
        mail = _sorted(enumerate(at_homes))
        at_parts = {i: program.at_part(parts[i], at_parts[i].state, mail[i]) for i in parts}
        mail = _sorted(at_parts.items())
        at_homes = [
            program.at_home(h, at_homes[i].state, mail[i], last) for i, h in enumerate(homes)
        ]
        last = Round(last.number + 1, added(reply.totals for reply in at_homes))
    return [program.result(home, at_homes[i].state, last) for i, home in enumerate(homes)]


def added(totals: Iterable[Sequence[float]]) -> list[float]:
    """Add up the homes' totals."""
    return list(map(float, np.sum(list(totals), axis=0)))


def _sorted(replies: Iterable[tuple[int, Reply]]) -> dict[int, dict[int, Parcel]]:
    boxes: dict[int, dict[int, Parcel]] = defaultdict(dict)
    for sender, reply in replies:
        for addressee, parcel in reply.mail.items():
            boxes[addressee][sender] = parcel
    return boxes
