"""Use the sampled values to check which two columns hold the ends of an edge.

We start from the pair that the names or the column order suggest, and keep it unless two things
hold: a clue speaks against one of its columns, and another pair looks like a graph. A conclusive
clue then switches to that other pair. Any other clue only mentions it in a warning. If no other
pair looks like a graph there is no warning, so that paths and bipartite graphs are read quietly.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise
from typing import NamedTuple

from spark_bis.readers.guessing.column_names import (
    Pair,
    alike_pairs,
    are_surely_ends,
    candidate_ends,
    choose_ends,
    format_as_options,
)
from spark_bis.readers.options import ReadOptions
from spark_bis.readers.text.dialect import is_number, to_number

_MAX_COMPARED_COLUMNS = 24
_MAX_SUGGESTIONS = 3
_MIN_OVERLAP = 0.3
"""The share of their values that the two ends of a graph normally have in common, at least."""
_DATE = re.compile(
    r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[/.]\d\d?[/.]\d{4})([ T]\d.*)?|\d\d?:\d\d:\d\d.*"
)


@dataclass(frozen=True)
class _Column:
    """One column of the sample, without its empty fields."""

    texts: list[str]

    @cached_property
    def numbers(self) -> list[float]:
        """The values if all of them are numbers, and otherwise an empty list."""
        return [*map(to_number, self.texts)] if all(map(is_number, self.texts)) else []

    @cached_property
    def distinct(self) -> set[float] | set[str]:
        return set(self.numbers) or set(self.texts)

    @property
    def is_sorted(self) -> bool:
        return self.numbers == sorted(self.numbers)

    def overlap(self, other: "_Column") -> float:
        """Return the share of the less varied column's values that are in both columns."""
        fewer = min(len(self.distinct), len(other.distinct))
        return len(self.distinct & other.distinct) / max(fewer, 1)


class _Clue(NamedTuple):
    """A reason to doubt that a column is an end."""

    applies: Callable[[_Column, _Column], bool]
    """Takes the column, and the column that would be the other end."""
    description: str
    is_conclusive: bool


def _is_row_number(column: _Column, _: _Column) -> bool:
    steps = [after - before for before, after in pairwise(column.numbers)]
    if len(steps) < 3 or steps[0] <= 0:
        return False
    # A few rows may have been deleted after they were numbered.
    return steps.count(steps[0]) >= min(0.9 * len(steps), max(len(steps) - 1, 3))


def _is_unix_time(column: _Column, other: _Column) -> bool:
    def is_in_range(numbers: list[float]) -> bool:
        """Tell whether all are seconds, or all milliseconds, between 1979 and 2065."""
        return bool(numbers) and any(
            all(3e8 <= number / unit < 3e9 for number in numbers) for unit in (1, 1e3)
        )

    return is_in_range(column.numbers) and not is_in_range(other.numbers)


def _has_dates(column: _Column, _: _Column) -> bool:
    return all(_DATE.fullmatch(text[:50]) for text in column.texts)


def _has_fractions(column: _Column, other: _Column) -> bool:
    # Fractions that also occur in the other column are names, such as section numbers.
    return any(number % 1 for number in column.numbers) and column.overlap(other) < 0.5


def _has_few_values(column: _Column, other: _Column) -> bool:
    return len(column.distinct) <= min(len(column.texts) / 3, len(other.distinct) / 2 + 1)


def _repeats_few_words(column: _Column, other: _Column) -> bool:
    return _has_few_values(column, other) and not column.numbers and not column.overlap(other)


def _has_words_beside_numbers(column: _Column, other: _Column) -> bool:
    return bool(other.numbers) and not any(map(is_number, column.texts))


_CLUES = (
    _Clue(_has_dates, "holds dates", is_conclusive=True),
    _Clue(_has_fractions, "holds fractions", is_conclusive=True),
    _Clue(_repeats_few_words, "repeats a few words", is_conclusive=True),
    _Clue(_is_unix_time, "looks like a time", is_conclusive=False),
    _Clue(_has_words_beside_numbers, "holds words beside numbers", is_conclusive=False),
    # The sources of a path or a tree count up as well.
    _Clue(_is_row_number, "looks like a row number", is_conclusive=False),
)


class EndsGuess(NamedTuple):
    """The ends to read, and a warning if they are doubtful."""

    ends: Pair
    warning: str | None = None


def guess_ends(
    names: Sequence[str],
    rows: list[list[str]],
    options: ReadOptions,
    *,
    has_names: bool,
    is_whole_file: bool,
) -> EndsGuess:
    """Choose the ends of the sampled rows. Without `has_names`, the names are _c0, _c1, ..."""
    src = options.src
    dst = options.dst
    if src or dst:
        if not has_names:  # The end that is not given is the first column that is free.
            src = src or ("_c1" if dst == "_c0" else "_c0")
            dst = dst or ("_c0" if src == "_c1" else "_c1")
        return EndsGuess(choose_ends(names, src, dst))

    columns = [
        _Column([row[position] for row in rows if position < len(row) and row[position]])
        for position in range(len(names))
    ]
    table = _Table(names, columns, has_names, is_whole_file)
    default = table.default_ends()
    if len(rows) < 3 or are_surely_ends(names, default):
        return EndsGuess(default)
    if clues := table.clues_against(default):
        guess = table.follow_clue(default, *clues[0])
    else:
        guess = EndsGuess(default, table.warning_about_coarse_ends(default))
    if guess == EndsGuess(default) and not has_names:
        return EndsGuess(default, table.warning_about_layers())
    return guess


@dataclass(frozen=True)
class _Table:
    """The sampled columns."""

    names: Sequence[str]
    columns: list[_Column]
    has_names: bool
    is_whole_file: bool

    def default_ends(self) -> Pair:
        """Return the pair that the names suggest, or else the first two columns."""
        if not self.has_names:
            return (0, 1)
        plausible = [
            pair
            for pair in candidate_ends(self.names)
            if not any(clue.is_conclusive for _, clue in self.clues_against(pair))
        ]
        return plausible[0] if len(plausible) == 1 else choose_ends(self.names, None, None)

    def clues_against(self, pair: Pair) -> list[tuple[int, _Clue]]:
        """List the clues against either column, the strongest first, with the column's position."""
        if not all(self.columns[position].texts for position in pair):
            return []
        return [
            (position, clue)
            for clue in _CLUES
            for position, other in (pair, pair[::-1])
            if clue.applies(self.columns[position], self.columns[other])
        ]

    def follow_clue(self, default: Pair, suspect: int, clue: _Clue) -> EndsGuess:
        """Decide what to read if a clue speaks against the column `suspect` of the default pair."""
        reason = f"column {self.names[suspect]!r} {clue.description}"
        pairs = alike_pairs(self.names) if self.has_names else []
        pairs += combinations(range(min(len(self.names), _MAX_COMPARED_COLUMNS)), 2)
        alternatives = [
            pair for pair in pairs if suspect not in pair and self._looks_like_edges(pair)
        ]
        if not alternatives:
            other_end = default[1] if suspect == default[0] else default[0]
            applies_to_both = clue.applies(self.columns[other_end], self.columns[suspect])
            if clue.applies in (_has_dates, _has_fractions) and not applies_to_both:
                return EndsGuess(
                    default, f"{reason}, but is read as an end; choose with src= and dst="
                )
            return EndsGuess(default)
        overlapping = [(a, b) for a, b in alternatives if self.columns[a].overlap(self.columns[b])]
        if clue.is_conclusive and len(set(alternatives)) == 1 and overlapping:
            return EndsGuess(overlapping[0])
        choices = overlapping or alternatives
        if clue.applies is _has_words_beside_numbers:  # The numbers may be the wrong column.
            choices = [*self._pairs_of_words(suspect)[:2], *choices]
        return EndsGuess(default, self._suggest(reason, *choices))

    def _pairs_of_words(self, position: int) -> list[Pair]:
        """Pair a column with each other column of words, the most alike and varied first."""
        own = self.columns[position]
        others = [i for i, x in enumerate(self.columns) if x.texts and not x.numbers]
        others.remove(position)
        others.sort(key=lambda i: (-own.overlap(self.columns[i]), -len(self.columns[i].distinct)))
        return [(min(position, other), max(position, other)) for other in others]

    def warning_about_coarse_ends(self, default: Pair) -> str | None:
        """Return a warning if another pair has far more vertices, as accounts have beside banks."""

        def count_vertices(pair: Pair) -> int:
            return len(self.columns[pair[0]].distinct | self.columns[pair[1]].distinct)

        for pair in alike_pairs(self.names) if self.has_names else []:
            is_finer = count_vertices(pair) >= 2 * count_vertices(default)
            if is_finer and self._looks_like_edges(pair):
                src, dst = (self.names[end] for end in default)
                return self._suggest(f"{src!r} and {dst!r} have few values", pair)
        return None

    def warning_about_layers(self) -> str | None:
        """Return a warning if one of the first two columns seems to number layers or classes."""
        if len(self.columns) < 3:
            return None
        for layer_position, src_position in ((0, 1), (1, 0)):
            layer, src, dst = (self.columns[i] for i in (layer_position, src_position, 2))
            if not _numbers_few_groups(layer, src):
                continue
            # If a large file is sorted by layer and source, its start shows only the first sources.
            is_sorted_start = not self.is_whole_file and len(layer.distinct) == 1 and src.is_sorted
            are_alike = src.overlap(dst) >= _MIN_OVERLAP or _have_similar_range(src, dst)
            if (are_alike or is_sorted_start) and self._looks_like_edges((src_position, 2)):
                reason = f"column {self.names[layer_position]!r} has only a few values"
                return self._suggest(reason, (src_position, 2))
        return None

    def _looks_like_edges(self, pair: Pair) -> bool:
        src, dst = (self.columns[position] for position in pair)
        if min(len(src.distinct), len(dst.distinct)) < 2:
            return False
        if any(number % 1 for number in (*src.numbers, *dst.numbers)) or self.clues_against(pair):
            return False
        if 2 * len(dst.distinct) <= len(src.distinct):  # A weight or a rating has few values.
            return False
        # In the start of a large file, no vertex needs to occur twice.
        is_start_of_large_graph = not self.is_whole_file and len(dst.distinct) > 20
        return src.overlap(dst) >= _MIN_OVERLAP or is_start_of_large_graph

    def _suggest(self, reason: str, *pairs: Pair) -> str:
        choices = list(dict.fromkeys(pairs))[:_MAX_SUGGESTIONS]
        options = " or ".join(format_as_options(self.names, pair) for pair in choices)
        return (
            f"{reason}, so the wrong columns may have been read as the ends; if so, set {options}"
        )


def _numbers_few_groups(column: _Column, other: _Column) -> bool:
    """Tell whether a column repeats a few numbers, and is not the source of a sorted edge list."""
    if not column.numbers or not _has_few_values(column, other):
        return False
    has_repeated_edges = len(set(zip(column.texts, other.texts, strict=False))) < len(column.texts)
    return has_repeated_edges or not column.is_sorted


def _have_similar_range(first: _Column, second: _Column) -> bool:
    if not (first.numbers and second.numbers):
        return not (first.numbers or second.numbers)
    smaller, larger = sorted((max(first.numbers), max(second.numbers)))
    return larger <= 2 * smaller
