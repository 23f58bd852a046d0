"""Systems that start from a projective plane, which is then folded, or grown to more parts.

Nothing here takes time or memory quadratic in k. A label consists of a cell and an overlay group,
and has the number `cell * (overlay + 1) + group`. The last group means "in no group".

Without extension steps, a cell is simply a line of the plane. With them, each vertex draws a
position from 0 to ONE. The lines share the positions below the start of the first step, and each
step's new set owns the next interval. A cell is an interval whose positions all have the same set.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, overload

import numpy as np

from spark_bis.systems.system import ONE, Floats, Ints, System, make_read_only


class Extension(NamedTuple):
    """One application of the paper's extension lemma, which adds `size` parts as a new set."""

    first_part: int
    size: int
    start: int
    """Positions from here on get the new set. Each lower position gains one part of that set."""


@dataclass(frozen=True, repr=False)
class PlanarSystem(System):
    """A projective plane that is either folded, or grown by an overlay and extension steps."""

    residues: tuple[int, ...]
    """A perfect difference set D. Line i is D + i."""
    overlay: int = 0
    """The number of overlay groups, each of which has a part of its own."""
    extensions: tuple[int, ...] = ()
    """The number of parts that each extension step adds."""
    merges: tuple[tuple[int, int], ...] = ()
    """The pairs of points that a fold has merged into one part."""
    line_weights: tuple[int, ...] = ()
    """The weight of each line in units of 1/ONE, or nothing if all weights are equal."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", self.plane_parts + self.overlay + sum(self.extensions))

    @property
    def lines(self) -> int:
        """The number of lines, and of points before any merge."""
        return len(self.residues) * (len(self.residues) - 1) + 1

    @property
    def plane_parts(self) -> int:
        """The number of parts that are points of the plane."""
        return self.lines - len(self.merges)

    @property
    def name(self) -> str:
        words = [f"plane of order {len(self.residues) - 1} ({self.lines} parts)"]
        if self.merges:
            words.append(f"fold of {len(self.merges)}")
        if self.overlay:
            words.append(f"overlay of {self.overlay}")
        words += [f"extension by {size}" for size in self.extensions]
        return ", ".join(words)

    @cached_property
    def crossings(self) -> Ints:
        """The table T for which lines i and j meet at the point i + T[(i - j) mod lines]."""
        residues = self._first_line
        table = np.empty(self.lines, dtype=np.int64)
        table[(residues[None, :] - residues[:, None]) % self.lines] = residues[:, None]
        table[0] = residues[0]  # An edge within one line goes to the line's first point.
        return table

    @cached_property
    def part_of_point(self) -> Ints:
        """The part of each point. A merged pair shares a part, and the rest keep their order."""
        kept, merged_away = np.array(self.merges, dtype=np.int64).reshape(-1, 2).T
        stays = np.ones(self.lines, dtype=np.int64)
        stays[merged_away] = 0
        parts = np.cumsum(stays) - 1
        parts[merged_away] = parts[kept]
        return parts

    @cached_property
    def steps(self) -> tuple[Extension, ...]:
        """The extension steps, first to last."""
        steps = []
        parts = self.plane_parts + self.overlay
        for size in self.extensions:
            steps.append(Extension(parts, size, math.isqrt(ONE * ONE * parts // self.k)))
            parts += size
        return tuple(steps)

    @property
    def group_width(self) -> int:
        """The probability of joining one given overlay group, in units of 1/ONE."""
        return math.isqrt(ONE * ONE // (self.plane_parts + self.overlay))

    @cached_property
    def cell_starts(self) -> Ints:
        """The first position of each cell."""
        if not self.steps:
            return np.arange(self.lines, dtype=np.int64)
        # The lines, and each step's parts, divide the positions below some end into equal pieces.
        divisions = [(self.lines, self.steps[0].start)]
        divisions += [(step.size, step.start) for step in self.steps]
        boundaries = [
            -(-np.arange(pieces + 1, dtype=np.int64) * end // pieces) for pieces, end in divisions
        ]
        return np.unique(np.concatenate(boundaries))

    @cached_property
    def cell_lines(self) -> Ints:
        """The line of each cell that belongs to a line. These cells come before all others."""
        end_of_lines = self.steps[0].start if self.steps else self.lines
        return self.cell_starts[self.cell_starts < end_of_lines] * self.lines // end_of_lines

    @cached_property
    def cell_weights(self) -> Floats:
        """The probability of each cell."""
        if self.steps:
            return np.asarray(np.diff(self.cell_starts, append=ONE) / ONE)
        if self.line_weights:
            return np.asarray(np.array(self.line_weights) / ONE)
        return np.full(self.lines, 1 / self.lines)

    @property
    def group_weights(self) -> Floats:
        """The probability of each overlay group; the last entry is for no group."""
        chance = 1 / math.sqrt(self.plane_parts + self.overlay)
        return np.array([chance] * self.overlay + [1 - chance * self.overlay])

    @cached_property
    def weights(self) -> Floats:
        return make_read_only(np.outer(self.cell_weights, self.group_weights).ravel())

    @property
    def sets(self) -> Sequence[frozenset[int]]:
        return _Sets(self)

    def parts_of(self, label: int) -> list[int]:
        """Return the parts in a label's set. A part that merges two of its points appears twice."""
        cell, group = divmod(label, self.overlay + 1)
        position = int(self.cell_starts[cell])
        parts = []
        if cell < len(self.cell_lines):
            points = (self._first_line + self.cell_lines[cell]) % self.lines
            parts = self.part_of_point[points].tolist()
            if group < self.overlay:
                parts.append(self.plane_parts + group)
        for step in self.steps:
            if position < step.start:
                parts.append(step.first_part + position * step.size // step.start)
            else:
                parts = list(range(step.first_part, step.first_part + step.size))
        return parts

    def choices(self, i: int, j: int) -> dict[int, float]:
        low_cell, low_group = divmod(min(i, j), self.overlay + 1)
        high_cell, high_group = divmod(max(i, j), self.overlay + 1)
        low_position = int(self.cell_starts[low_cell])
        high_position = int(self.cell_starts[high_cell])
        # The last step whose new set one of the ends has decides the part.
        for first_part, size, start in reversed(self.steps):
            if low_position >= start:
                return dict.fromkeys(range(first_part, first_part + size), 1 / size)
            if high_position >= start:
                return {first_part + low_position * size // start: 1.0}
        if low_group == high_group < self.overlay:
            return {self.plane_parts + low_group: 1.0}
        line = int(self.cell_lines[low_cell])
        other_line = int(self.cell_lines[high_cell])
        point = (line + self.crossings[line - other_line]) % self.lines
        return {int(self.part_of_point[point]): 1.0}

    @cached_property
    def loads(self) -> Floats:
        line_weights = np.bincount(self.cell_lines, self.cell_weights[: len(self.cell_lines)])
        loads_of_points = point_loads(self.residues, line_weights.astype(float))
        plane_loads = np.bincount(self.part_of_point, loads_of_points)
        # An edge leaves the plane if both its ends are in the same overlay group.
        both_in_group = self.group_weights[:-1] ** 2
        loads = [plane_loads * (1 - both_in_group.sum()), both_in_group * plane_loads.sum()]
        ends = [*(step.start for step in self.steps[1:]), ONE]
        for (_, size, start), end in zip(self.steps, ends, strict=False):
            is_older = self.cell_starts < start
            new_weight = (end - start) / ONE
            gained_parts = self.cell_starts[is_older] * size // start
            older_weights = np.bincount(gained_parts, self.cell_weights[is_older])
            # Edges between the new set and an older one, plus edges within the new set.
            loads.append(2 * new_weight * older_weights + new_weight * new_weight / size)
        return make_read_only(np.concatenate(loads))

    @cached_property
    def _first_line(self) -> Ints:
        return np.array(self.residues, dtype=np.int64)

    def _sizes(self) -> Ints:
        line_sizes = np.full(self.lines, len(self.residues))
        for point, partner in self.merges:
            joining_line = (point - self.crossings[partner - point]) % self.lines
            line_sizes[joining_line] -= 1
        sizes = np.zeros((len(self.cell_starts), self.overlay + 1), dtype=np.int64)
        sizes[: len(self.cell_lines)] = line_sizes[self.cell_lines, None]
        sizes[:, :-1] += 1
        for step in self.steps:
            sizes = np.where(self.cell_starts[:, None] < step.start, sizes + 1, step.size)
        return sizes.ravel()


@dataclass(frozen=True)
class _Sets(Sequence[frozenset[int]]):
    """The sets of a planar system. They are made on request, because there can be millions."""

    system: PlanarSystem

    def __len__(self) -> int:
        return len(self.system.cell_starts) * (self.system.overlay + 1)

    @overload
    def __getitem__(self, index: int) -> frozenset[int]: ...
    @overload
    def __getitem__(self, index: slice) -> list[frozenset[int]]: ...
    def __getitem__(self, index: int | slice) -> frozenset[int] | list[frozenset[int]]:
        if isinstance(index, slice):
            return [self[label] for label in range(len(self))[index]]
        return frozenset(self.system.parts_of(range(len(self))[index]))


def shifted_sum(shifts: Sequence[int], values: Floats) -> Floats:
    """Return the sum over s of values[x - s], cyclically, along the first axis.

    The terms are added one by one, so the digits are the same on every machine.
    """
    n = len(values)
    twice = np.concatenate([values, values])
    total = np.zeros_like(values)
    for shift in shifts:
        total += twice[n - shift % n : 2 * n - shift % n]
    return total


def point_loads(residues: Sequence[int], weights: Floats) -> Floats:
    """Return the share of all edges that goes to each point, given the weight of each line."""
    squares = weights * weights
    sums, sums_of_squares = shifted_sum(residues, np.stack([weights, squares], axis=1)).T
    # Edges between two different lines through the point, plus those within the line it starts.
    loads: Floats = sums * sums - sums_of_squares + np.roll(squares, residues[0])
    return loads
