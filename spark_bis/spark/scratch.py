"""Scratch columns beside a user's own."""

from collections.abc import Callable, Iterable
from itertools import count
from typing import TypeVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

_T = TypeVar("_T")


class ScratchFrame:
    """A frame that gains columns under names that the user's cannot have.

    One Column would repeat each shared value's whole expression at every use. The scratch columns
    compile into the same loop, and leave Spark a small plan to analyse.
    """

    def __init__(self, frame: DataFrame, also_taken: str = "") -> None:
        super().__init__()
        self.scratch: list[str] = []
        self._frame = frame
        self._layers: list[list[Column]] = []
        self._depth = 0
        taken = {name.lower() for name in (*frame.columns, also_taken)}
        self._names = (name for i in count() if (name := f"_bis{i}") not in taken)

    @property
    def frame(self) -> DataFrame:
        """The frame with all scratch columns so far."""
        for layer in self._layers:
            self._frame = self._frame.select("*", *layer)
        self._layers, self._depth = [], 0
        return self._frame

    @frame.setter
    def frame(self, changed: DataFrame) -> None:
        self._frame = changed

    def keep(self, x: Column) -> Column:
        """Add a value as a scratch column, and return that column."""
        if self._depth == len(self._layers):
            self._layers.append([])
        self._layers[self._depth].append(x.alias(name := self.new_name()))
        self._depth += 1
        return F.col(name)

    def alongside(self, formula: Callable[[_T], Column], inputs: Iterable[_T]) -> list[Column]:
        """Apply a formula to each input, in shared steps: Connect analyses only about 50."""
        start, results = self._depth, []
        for each in inputs:
            self._depth = min(start, len(self._layers))
            results.append(formula(each))
        self._depth = len(self._layers)
        return results

    def new_name(self) -> str:
        """Reserve the name of a scratch column."""
        self.scratch.append(next(self._names))
        return self.scratch[-1]
