"""Scratch columns beside a user's own."""

import re
from collections.abc import Callable, Iterable
from itertools import count
from typing import TypeVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

_T = TypeVar("_T")
_R = TypeVar("_R")


class ScratchFrame:
    """A frame that gains columns under names that the user's cannot have.

    One Column would repeat each shared value's whole expression at every use. The scratch columns
    compile into the same loop, and leave Spark a small plan to analyse.
    """

    def __init__(self, frame: DataFrame, also_taken: str = "") -> None:
        self.scratch: list[str] = []
        self._frame = frame
        self._layers: list[dict[str, Column]] = []
        self._depth = 0
        taken = {name.lower() for name in (*frame.columns, also_taken)}
        self._names = (name for i in count() if (name := f"_bis{i}") not in taken)

    @property
    def frame(self) -> DataFrame:
        """The frame with all scratch columns so far."""
        for layer in self._layers:
            self._frame = self._frame.select("*", *layer.values())
        self._layers, self._depth = [], 0
        return self._frame

    @frame.setter
    def frame(self, changed: DataFrame) -> None:
        self._frame = changed

    def keep(self, x: Column) -> Column:
        """Add a value as a scratch column, and return that column."""
        return F.col(self.add(x))

    def add(self, x: Column | str) -> str:
        """Add a Column, or SQL over scratch columns, as a scratch column; return its name."""
        name = self.new_name()
        if isinstance(x, str):  # It shows what it needs, so it can share an earlier step.
            needs = set(re.findall(r"_bis\d+", x))
            steps = [i for i, layer in enumerate(self._layers) if needs & layer.keys()]
            depth, column = max(steps, default=-1) + 1, F.expr(f"{x} AS {name}")
        else:
            depth, column = self._depth, x.alias(name)
        if depth == len(self._layers):
            self._layers.append({})
        self._layers[depth][name] = column
        self._depth = max(self._depth, depth + 1)
        return name

    def alongside(self, formula: Callable[[_T], _R], inputs: Iterable[_T]) -> list[_R]:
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
